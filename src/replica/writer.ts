import type { Blobs } from '../store/blobs.js';
import type { Cluster } from '../store/cluster.js';
import type { Expected } from '../store/port.js';
import type { Clock } from '../base/clock.js';
import { settle } from './fold.js';
import type { Header } from './header.js';
import { TENANT_LIST } from './layout.js';
import { publish } from './publish.js';
import type { Rows } from './rows.js';
import { type Sweeps, Transaction } from './transaction.js';

/** A transaction takes no more work once it has loaded this much. It bounds memory, and the work lost in a crash. */
const TRANSACTION_BYTES = 4 * 2 ** 20;

/** The topic on which a tenant's DID is told when its log grows. */
export const GROWN = 'grown';

interface Job {
  /** May run more than once, on a fresh transaction each time. If it throws, nothing that it did is kept. */
  work(txn: Transaction): unknown;
  readonly alone: boolean;
  readonly fence: Expected;
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

/** The only writer of one tenant. Jobs that queue up while a batch is being synced share the next one. */
export class Writer {
  #committed: { header: Header; sweeps: Sweeps };
  #stored: boolean;
  readonly #queue: Job[] = [];
  #running: Promise<void> | undefined;

  constructor(
    private readonly parts: { rows: Rows; blobs: Blobs; clock: Clock; cluster: Cluster; committed(): void },
    opened: { header: Header; sweeps: Sweeps; stored: boolean },
  ) {
    this.#committed = opened;
    this.#stored = opened.stored;
  }

  get header(): Readonly<Header> {
    return this.#committed.header;
  }

  /** Resolves once the work is on disk and the fold has settled. The work sees a settled fold too. */
  run<T>(
    work: (txn: Transaction) => T | Promise<T>,
    { alone = false, fence = [] }: { alone?: boolean; fence?: Expected } = {},
  ): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      this.#queue.push({ work, alone, fence, resolve, reject });
      this.#running ??= this.#drain();
    });
  }

  async idle(): Promise<void> {
    while (this.#running) await this.#running;
  }

  async #drain(): Promise<void> {
    // Lets the caller's other jobs of this turn join the first batch.
    await Promise.resolve();
    while (this.#queue.length > 0) await this.#runGroup();
    this.#running = undefined;
  }

  async #runGroup(): Promise<void> {
    const results: unknown[] = [];
    try {
      await this.#finishSweeps();
      const txn = this.#begin();
      for (const job of this.#queue) {
        if (job.alone && results.length > 0) break;
        try {
          results.push(await job.work(txn));
        } catch (error) {
          // The transaction is dropped, and the jobs before this one run again without it.
          this.#queue.splice(results.length, 1);
          return job.reject(error);
        }
        await settle(txn, TRANSACTION_BYTES);
        if (job.alone || txn.facts.heldBytes >= TRANSACTION_BYTES) break;
      }
      await this.#commit(txn);
      await this.#finishSweeps();
      this.#queue.splice(0, results.length).forEach((job, at) => job.resolve(results[at]));
    } catch (error) {
      for (const job of this.#queue.splice(0, Math.max(1, results.length))) job.reject(error);
    }
  }

  /** Sweeps are stored with each batch, so after a crash this carries on where it was. */
  async #finishSweeps(): Promise<void> {
    while (this.#committed.sweeps.size > 0) {
      const txn = this.#begin();
      await settle(txn, TRANSACTION_BYTES);
      await this.#commit(txn);
    }
  }

  #begin(): Transaction {
    return new Transaction(this.parts.rows, this.#committed, this.parts.clock.now());
  }

  async #commit(txn: Transaction): Promise<void> {
    if (txn.isEmpty) return;
    const { rows, blobs } = this.parts;
    await publish(txn, blobs);
    if (!this.#stored) txn.storeRows.push([TENANT_LIST + rows.prefix, txn.header.did]);
    await rows.store.write(txn.batch());
    const hasGrown = txn.header.position > this.header.position;
    this.#stored = true;
    this.#committed = { header: txn.header, sweeps: txn.sweeps };
    this.parts.committed();
    if (hasGrown) this.parts.cluster.tellHere({ topic: GROWN, text: txn.header.did });
    // The batch noted these for collection, so a failure here only delays it.
    if (txn.releasedBlobs.size > 0) await blobs.collect([...txn.releasedBlobs]).catch(() => undefined);
  }
}
