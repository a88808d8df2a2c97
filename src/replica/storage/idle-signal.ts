import type { Clock } from '../../base/clock.js';

/**
 * Signals when the writer leaves the thread free: while the disk takes its batch, and when it is done. A bulk load
 * parses at those times. Otherwise the thread would parse, then judge, and then wait for the disk with nothing to do.
 */
export class WriterIdleSignal {
  readonly #waiting: (() => void)[] = [];
  #isBusy = false;

  constructor(private readonly clock: Clock) {}

  get isBusy(): boolean {
    return this.#isBusy;
  }

  /** Resolves when the writer is next idle. A job of the writer's must not wait for this. */
  next(): Promise<void> {
    return new Promise((resolve) => this.#waiting.push(resolve));
  }

  building(): void {
    this.#isBusy = true;
  }

  writing(): void {
    this.#isBusy = false;
    // By a timer, so that the batch leaves first. A hidden tab's timers are slow, and then `done` comes sooner.
    if (this.#waiting.length > 0) this.clock.after(0, () => this.#wake(), { background: true });
  }

  done(): void {
    this.#isBusy = false;
    this.#wake();
  }

  #wake(): void {
    for (const resolve of this.#waiting.splice(0)) resolve();
  }
}
