interface Entry<Key, Value> {
  readonly key: Key;
  readonly value: Value;
  readonly size: number;
  older?: Entry<Key, Value>;
  newer?: Entry<Key, Value>;
}

/**
 * A cache that drops what was used least recently. The `lru-cache` package would be 5% of the browser bundle, so a test
 * holds this one to it. A Map's own order would not do: to find its first key, V8 steps over all that were deleted.
 */
export class Lru<Key, Value> {
  readonly #entries = new Map<Key, Entry<Key, Value>>();
  #oldest: Entry<Key, Value> | undefined;
  #newest: Entry<Key, Value> | undefined;
  #size = 0;

  constructor(
    private readonly maxSize: number,
    private readonly sizeOf: (key: Key, value: Value) => number = () => 1,
    private readonly maxCount = Infinity,
  ) {}

  get count(): number {
    return this.#entries.size;
  }

  /** Does not count as a use. */
  peek(key: Key): Value | undefined {
    return this.#entries.get(key)?.value;
  }

  /** A copy, in no order of use. */
  entries(): [Key, Value][] {
    return Array.from(this.#entries.values(), ({ key, value }) => [key, value]);
  }

  get(key: Key): Value | undefined {
    const entry = this.#entries.get(key);
    if (entry && entry !== this.#newest) {
      this.#unlink(entry);
      this.#append(entry);
    }
    return entry?.value;
  }

  /** A value that is larger than the cache is not kept. */
  set(key: Key, value: Value, size = this.sizeOf(key, value)): void {
    this.delete(key);
    if (size > this.maxSize) return;
    const entry = { key, value, size, older: undefined, newer: undefined };
    this.#entries.set(key, entry);
    this.#append(entry);
    this.#size += size;
    while (this.#oldest && (this.#size > this.maxSize || this.count > this.maxCount)) this.delete(this.#oldest.key);
  }

  delete(key: Key): void {
    const entry = this.#entries.get(key);
    if (!entry) return;
    this.#entries.delete(key);
    this.#unlink(entry);
    this.#size -= entry.size;
  }

  clear(): void {
    this.#entries.clear();
    this.#oldest = this.#newest = undefined;
    this.#size = 0;
  }

  #append(entry: Entry<Key, Value>): void {
    entry.older = this.#newest;
    entry.newer = undefined;
    if (this.#newest) this.#newest.newer = entry;
    else this.#oldest = entry;
    this.#newest = entry;
  }

  #unlink({ older, newer }: Entry<Key, Value>): void {
    if (older) older.newer = newer;
    else this.#oldest = newer;
    if (newer) newer.older = older;
    else this.#newest = older;
  }
}
