/** Many readers or one writer, served in the order they came. An action must not ask for the lock again. */
export class ReadWriteLock {
  #lastWriter: Promise<unknown> = Promise.resolve();
  /** The readers that came after the last writer, and have not finished. */
  #readers = new Set<Promise<unknown>>();

  shared<T>(action: () => Promise<T>): Promise<T> {
    const readers = this.#readers;
    const result = this.#lastWriter.then(action);
    const leave = (): boolean => readers.delete(done);
    const done: Promise<unknown> = result.then(leave, leave);
    readers.add(done);
    return result;
  }

  exclusive<T>(action: () => Promise<T>): Promise<T> {
    const result = Promise.all([this.#lastWriter, ...this.#readers]).then(action);
    this.#lastWriter = result.then(ignore, ignore);
    this.#readers = new Set();
    return result;
  }
}

function ignore(): void {}
