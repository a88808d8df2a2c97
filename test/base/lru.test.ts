import fc from 'fast-check';
import { LRUCache } from 'lru-cache';
import { expect, test } from 'vitest';
import { Lru } from '../../src/base/lru.js';

const step = fc.record({
  method: fc.constantFrom('set', 'set', 'set', 'set', 'get', 'get', 'get', 'peek', 'delete', 'clear', 'grow'),
  key: fc.nat(6),
  size: fc.integer({ min: 1, max: 8 }),
});

test('it keeps what lru-cache keeps, also where a value grows while it is cached', () => {
  const limits = fc.record({ maxSize: fc.integer({ min: 1, max: 24 }), max: fc.integer({ min: 1, max: 6 }) });
  fc.assert(
    fc.property(limits, fc.array(step, { size: 'medium' }), ({ maxSize, max }, steps) => {
      const ours = new Lru(maxSize, (_, { size }) => size, max);
      const theirs = new LRUCache({ maxSize, max, sizeCalculation: ({ size }) => size });
      for (const { method, key, size } of steps) {
        const value = { size };
        if (method === 'set') for (const each of [ours, theirs]) each.set(key, value);
        else if (method === 'grow') (ours.peek(key) ?? value).size += size;
        else if (method === 'get' || method === 'peek') expect(ours[method](key)).toBe(theirs[method](key));
        else for (const each of [ours, theirs]) each[method](key);
        expect([ours.count, ours.entries().sort()]).toEqual([theirs.size, [...theirs.entries()].sort()]);
      }
    }),
  );
});
