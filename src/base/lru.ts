import { LRUCache } from 'lru-cache';

/** A least-recently-used cache. It is bounded by `maxSize`, since the library's `max` allocates all slots at once. */
export class Lru<Key extends string, Value extends NonNullable<unknown>> extends LRUCache<Key, Value> {
  constructor(maxSize: number, sizeOf: (key: Key, value: Value) => number = () => 1, max?: number) {
    super({ max, maxSize, sizeCalculation: (value, key) => Math.max(1, sizeOf(key, value)) });
  }
}
