import { LRUCache } from 'lru-cache';

/** A cache that drops what was used least recently. It is bounded by size, since `max` allocates all room at once. */
export class Lru<Key extends string, Value extends NonNullable<unknown>> extends LRUCache<Key, Value> {
  constructor(maxSize: number, sizeOf: (key: Key, value: Value) => number = () => 1, max?: number) {
    super({ max, maxSize, sizeCalculation: (value, key) => Math.max(1, sizeOf(key, value)) });
  }
}
