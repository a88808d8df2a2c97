/** A stored queue of accounts, each due at some time. The rows outlast a crash, and the work removes or moves them. */
import type { Clock } from '../base/clock.js';
import { Condition } from '../base/condition.js';
import { type Store, under } from '../store/port.js';
import { sortable } from './store.js';

/** The longest sleep between scans, since the system clock may be changed meanwhile. */
const MAX_SLEEP_MS = 3_600_000;

export const dueKey = (prefix: string, dueMs: number, did: string): string =>
  `${prefix}${sortable(Math.ceil(dueMs))}/${did}`;

export interface DueQueueOptions {
  readonly store: Store;
  readonly clock: Clock;
  readonly signal: AbortSignal;
  /** The key prefix of each priority, highest first. */
  readonly prefixes: readonly string[];
  readonly concurrency: number;
  /** How many rows are read at once. It must exceed `concurrency`, since running accounts keep their rows. */
  readonly pageRows: number;
  /** Resolves once the rows that were put so far are in the store. */
  flush(): Promise<unknown>;
  /** Handles one account. It must check that the account is still due, since its row may have moved. */
  work(did: string): Promise<void>;
  onError(error: unknown): void;
}

export class DueQueue {
  readonly #running = new Map<string, Promise<void>>();
  readonly #changed = new Condition();
  #nextScanMs = 0;

  constructor(private readonly options: DueQueueOptions) {}

  /** Schedules a scan no later than this time. Call it for each row that is put. */
  scanBy(timeMs: number): void {
    this.#nextScanMs = Math.min(this.#nextScanMs, timeMs);
    this.#changed.notify();
  }

  /** Works off the queue. Rejects when the signal aborts, once the running work has ended. */
  async run(): Promise<never> {
    try {
      for (;;) {
        await this.#sleep();
        await this.#freeSlot();
        this.#nextScanMs = Infinity;
        await this.options.flush();
        await this.#scan();
      }
    } finally {
      await Promise.all(this.#running.values());
    }
  }

  async #sleep(): Promise<void> {
    const { clock, signal } = this.options;
    for (let timeMs: number; (timeMs = this.#nextScanMs) > clock.now();) {
      const cancel = clock.after(Math.min(timeMs - clock.now(), MAX_SLEEP_MS), () => this.scanBy(0));
      await this.#changed.until(() => this.#nextScanMs < timeMs || timeMs <= clock.now(), signal).finally(cancel);
    }
  }

  #freeSlot(): Promise<void> {
    return this.#changed.until(() => this.#running.size < this.options.concurrency, this.options.signal);
  }

  /** Starts the due accounts, up to `concurrency`. The rest are found by the scan after each one ends. */
  async #scan(): Promise<void> {
    const { store, clock, prefixes, concurrency, pageRows } = this.options;
    for (const prefix of prefixes) {
      for (const [key] of await store.scan({ ...under(prefix), limit: pageRows })) {
        const [dueMs, did = ''] = key.slice(prefix.length).split('/');
        if (Number(dueMs) > clock.now()) {
          this.scanBy(Number(dueMs));
          break;
        }
        // Waits for a slot only with one priority. With several, a more urgent row may come during the wait.
        if (prefixes.length === 1) await this.#freeSlot();
        if (this.#running.size >= concurrency) return;
        if (!this.#running.has(did)) this.#running.set(did, this.#work(did));
      }
    }
  }

  async #work(did: string): Promise<void> {
    await this.options.work(did).catch((error: unknown) => this.options.onError(error));
    this.#running.delete(did);
    this.scanBy(0);
  }
}
