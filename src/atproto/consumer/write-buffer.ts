import type { Clock } from '../../base/clock.js';
import type { Batch, Store } from '../../store/port.js';
import { Unwritten } from '../unwritten.js';
import { STATE, type State } from './state.js';

/** How long a write may be put off when only the state, such as the cursor, has changed. */
const STATE_DELAY_MS = 200;
const MAX_UNWRITTEN_ROWS = 10_000;

export interface WriteBufferOptions {
  readonly store: Store;
  readonly clock: Clock;
  readonly write: (batch: Batch) => Promise<void>;
  /** The state row, as of now. */
  readonly state: () => State;
  readonly written: () => void;
  readonly failed: (error: unknown) => void;
}

/**
 * A write-behind buffer: stores all the rows that have gathered in one batch. Invariant: rows put without an `await` in
 * between are stored together or not at all, with the state of that moment or a later one. After a failed write nothing
 * more is stored. So a crash leaves the store as it was at some instant.
 */
export class WriteBuffer {
  readonly #rows: Unwritten;
  #next: Promise<void> | undefined;
  #last = Promise.resolve();
  #cancelTimer: (() => void) | undefined;

  constructor(private readonly options: WriteBufferOptions) {
    this.#rows = new Unwritten(options.store);
  }

  get hasRoom(): boolean {
    return this.#rows.size < MAX_UNWRITTEN_ROWS;
  }

  /** Reads a row, also one that is still buffered. A scan of the store sees those only after `flush`. */
  get(key: string): Promise<string | undefined> {
    return this.#rows.get(key);
  }

  put(key: string, value: string | undefined): void {
    this.#rows.put(key, value);
    void this.save();
  }

  stateChanged(): void {
    this.#cancelTimer ??= this.options.clock.after(STATE_DELAY_MS, () => void this.save());
  }

  /** Resolves once all that was put so far, and the state, are stored. */
  save(): Promise<void> {
    if (!this.#next) {
      this.#next = this.#last = this.#last.then(() => this.#write());
      this.#next.catch(this.options.failed);
    }
    return this.#next;
  }

  /** Resolves once all that was put so far is stored. */
  flush(): Promise<void> {
    return this.#last;
  }

  async close(): Promise<void> {
    await this.save().finally(() => this.#cancelTimer?.());
  }

  async #write(): Promise<void> {
    this.#cancelTimer?.();
    this.#next = this.#cancelTimer = undefined;
    this.#rows.put(...STATE.row('', this.options.state()));
    await this.#rows.drain(this.options.write);
    this.options.written();
  }
}
