/**
 * A cache of the rows that were read since the commit before last. Each batch of a bulk load reads the same protocols,
 * parents and roles, and LevelDB would compact every file that those look-ups pass through.
 *
 * Invariant: a row here is as it is stored. It is forgotten before it is written, and taken in only from a read that no
 * commit overlapped.
 */
const MAX_CHARS_PER_COMMIT = 500_000;

export class RecentRows {
  #sinceLast = new Map<string, string>();
  #beforeLast = new Map<string, string>();
  #chars = 0;

  get(key: string): string | undefined {
    return this.#sinceLast.get(key) ?? this.#beforeLast.get(key);
  }

  keep(key: string, value: string): void {
    const chars = this.#chars + key.length + value.length;
    if (chars > MAX_CHARS_PER_COMMIT || this.#sinceLast.has(key)) return;
    this.#chars = chars;
    this.#sinceLast.set(key, value);
  }

  /** Call it as a commit starts, and then `forget` for each of its keys. */
  age(): void {
    [this.#beforeLast, this.#sinceLast, this.#chars] = [this.#sinceLast, new Map<string, string>(), 0];
  }

  forget(key: string): void {
    this.#beforeLast.delete(key);
  }
}
