/** Tasks of one account run one at a time, in the order given. Those of different accounts do not wait for each other. */
export class Lanes {
  readonly #last = new Map<string, Promise<unknown>>();

  run<T>(did: string, task: () => T | Promise<T>): Promise<T> {
    const result = (this.#last.get(did) ?? Promise.resolve()).then(task);
    const leave = (): void => {
      if (this.#last.get(did) === done) this.#last.delete(did);
    };
    const done = result.then(leave, leave);
    this.#last.set(did, done);
    return result;
  }

  async idle(): Promise<void> {
    while (this.#last.size > 0) await Promise.all(this.#last.values());
  }
}
