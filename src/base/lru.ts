/** A cache that drops what was used least recently. The `lru-cache` package would be 5% of the browser bundle. */
export class Lru<Key, Value> {
  /** Least recently used first. */
  readonly #entries = new Map<Key, Value>();
  #size = 0;

  constructor(
    private readonly maxSize: number,
    private readonly sizeOf: (key: Key, value: Value) => number,
    private readonly maxCount = Infinity,
  ) {}

  /** Does not count as a use. */
  peek(key: Key): Value | undefined {
    return this.#entries.get(key);
  }

  get(key: Key): Value | undefined {
    const value = this.#entries.get(key);
    if (value !== undefined && this.#entries.delete(key)) this.#entries.set(key, value);
    return value;
  }

  /** A value that is larger than the cache is not kept. */
  set(key: Key, value: Value): void {
    this.delete(key);
    const size = this.sizeOf(key, value);
    if (size > this.maxSize) return;
    this.#entries.set(key, value);
    this.#size += size;
    while (this.#size > this.maxSize || this.#entries.size > this.maxCount) {
      this.delete(this.#entries.keys().next().value as Key);
    }
  }

  delete(key: Key): void {
    const value = this.#entries.get(key);
    if (value !== undefined && this.#entries.delete(key)) this.#size -= this.sizeOf(key, value);
  }
}
