/** Runs at most so many tasks at once, and the others in the order given. */
export class Slots {
  readonly #waiting = new Set<() => void>();
  #taken = 0;

  constructor(private readonly count: number) {}

  get isIdle(): boolean {
    return this.#taken === 0;
  }

  async run<T>(task: () => Promise<T>): Promise<T> {
    if (this.#taken < this.count) this.#taken++;
    else await new Promise<void>((start) => this.#waiting.add(start));
    try {
      return await task();
    } finally {
      const [next] = this.#waiting;
      if (next && this.#waiting.delete(next)) next();
      else this.#taken--;
    }
  }
}
