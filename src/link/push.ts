/** From our log to the remote, a few batches at a time. */
import { Condition } from '../base/condition.js';
import type { Carried } from '../closure/scope-view.js';
import type { LogEntry } from '../replica/log-entry.js';
import { BATCH_CHARS, batchesOf } from '../wire/protocol.js';
import type { Context } from './context.js';
import { pushBatch } from './push-batch.js';

const LOG_PAGE_ENTRIES = 500;
const BATCHES_IN_FLIGHT = 12;

export class Push {
  readonly #context: Context;
  readonly #changed = new Condition();
  /** The remote has answered for every entry of our log up to here. */
  #settled = -1;
  #inFlight = 0;

  constructor(context: Context) {
    this.#context = context;
  }

  /** Ends only by throwing. `fail` ends the connection. */
  async run(fail: (error: unknown) => void): Promise<never> {
    const { tenant, view, ledger, via, signal } = this.#context;
    const sentNeeds = new Set<string>();
    let position = await tenant.log.resume(ledger.record.push.contiguousAppliedToken);
    this.#settled = position;
    this.#changed.notify();

    let answered: Promise<unknown> = Promise.resolve();
    try {
      for (;;) {
        await tenant.log.grownPast(position, signal);
        const entries = await tenant.log.read(position, LOG_PAGE_ENTRIES);
        position += entries.length;
        const { items } = await view.carry(
          entries.filter((entry) => entry.via !== via),
          sentNeeds,
        );
        for (const batch of batchesOf(items, BATCH_CHARS)) {
          await this.#changed.until(() => this.#inFlight < BATCHES_IN_FLIGHT, signal);
          answered = Promise.all([answered, ...(await this.#send(batch, tenant.log.position - position))]).then(
            () => undefined,
          );
          answered.catch(fail);
        }
        const last = entries.at(-1);
        if (last) this.#note({ receivedToken: tenant.log.tokenOf(last) });
        answered = answered.then(() => last && this.#settle(last));
        answered.catch(fail);
      }
    } finally {
      await answered.catch(() => undefined);
    }
  }

  /** Resolves once the remote has answered for all that our log holds now. */
  drained(): Promise<void> {
    const { position } = this.#context.tenant.log;
    return this.#changed.until(() => this.#settled >= position, this.#context.signal);
  }

  /** Resolves when the batch has left, so that batches leave in order. The answer is inside. */
  async #send(batch: { items: Carried[]; json: string }, remaining: number): Promise<[Promise<unknown>]> {
    this.#inFlight++;
    return new Promise((sent) => {
      const answer = pushBatch(this.#context, batch, { remaining, sent: () => sent([answer]) })
        .then((receipts) => {
          // The remote lacks something that our checkpoint says it has.
          if (receipts.some(({ outcome }) => outcome === 'void')) this.#context.tell('asked');
        })
        .finally(() => {
          this.#inFlight--;
          this.#changed.notify();
        });
      answer.catch(() => sent([answer]));
    });
  }

  #settle(entry: LogEntry): void {
    if (this.#context.signal.aborted) return;
    this.#settled = entry.position;
    this.#note({ contiguousAppliedToken: this.#context.tenant.log.tokenOf(entry) });
    this.#changed.notify();
  }

  #note(change: object): void {
    const { ledger } = this.#context;
    ledger.update({ push: { ...ledger.record.push, ...change } });
  }
}
