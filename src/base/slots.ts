import type { Clock } from './clock.js';

/** Runs at most so many tasks at once, and the others in the order given. */
export class Slots {
  readonly #waiting = new Set<() => void>();
  #taken = 0;

  constructor(private readonly count: number) {}

  get isIdle(): boolean {
    return this.#taken === 0;
  }

  /** With `leave`, a task gives its slot up before it ends. */
  async run<T>(task: (leave: () => void) => Promise<T>): Promise<T> {
    if (this.#taken < this.count) this.#taken++;
    else await new Promise<void>((start) => this.#waiting.add(start));
    let hasLeft = false;
    const leave = (): void => {
      if (hasLeft) return;
      hasLeft = true;
      const [next] = this.#waiting;
      if (next && this.#waiting.delete(next)) next();
      else this.#taken--;
    };
    try {
      return await task(leave);
    } finally {
      leave();
    }
  }

  /** A task that takes longer than `limitMs` goes on without its slot. */
  runBriefly<T>(clock: Clock, limitMs: number, task: (leave: () => void) => Promise<T>): Promise<T> {
    return this.run((leave) => task(leave).finally(clock.after(limitMs, leave)));
  }
}
