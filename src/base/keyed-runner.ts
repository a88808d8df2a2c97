/** Runs one task at a time for each key. A key that is woken while its task runs gets one more run of that task. */
export class KeyedRunner {
  readonly #running = new Map<string, Promise<void>>();
  readonly #woken = new Set<string>();

  constructor(private readonly onError?: (error: unknown) => unknown) {}

  wake(key: string, task: () => Promise<void>): void {
    this.#woken.add(key);
    // It starts after the entry is made, so a task may wake its own key.
    if (!this.#running.has(key))
      this.#running.set(
        key,
        Promise.resolve().then(() => this.#run(key, task)),
      );
  }

  /** Resolves once no task runs. */
  async idle(): Promise<void> {
    while (this.#running.size > 0) await Promise.all(this.#running.values());
  }

  async #run(key: string, task: () => Promise<void>): Promise<void> {
    try {
      while (this.#woken.delete(key)) await task().catch(this.onError);
    } finally {
      this.#running.delete(key);
    }
  }
}
