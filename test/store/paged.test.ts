import fc from 'fast-check';
import { expect, test } from 'vitest';
import { PagedStore } from '../../src/store/paged/paged.js';
import { under } from '../../src/store/port.js';

/** Its writes fail while `isFull`. */
function shelfInMemory() {
  const [pages, journal] = [new Map(), []];
  const write = (action) => async (given) => {
    if (backend.isFull) throw new Error('full');
    action(given);
  };
  const backend = {
    isFull: false,
    checkpoints: 0,
    load: async () => ({ starts: [...pages.keys()].sort(), journal: [...journal] }),
    read: async (starts) => starts.map((start) => pages.get(start)),
    append: write((changes) => journal.push(changes)),
    checkpoint: write((changed) => {
      for (const [start, page] of changed) void (page ? pages.set(start, page) : pages.delete(start));
      journal.length = 0;
      backend.checkpoints++;
    }),
    close() {},
  };
  return backend;
}

const key = fc.string({ unit: fc.constantFrom(...'abcde'), maxLength: 3 });
// Large enough that pages split and empty, and that checkpoints come.
const size = fc.constantFrom(undefined, undefined, 0, 10, 9_000, 30_000, 60_000, 1_500_000);
const step = fc.record({
  rows: fc.array(fc.tuple(key, size), { maxLength: 30, size: 'max' }),
  fate: fc.constantFrom('written', 'written', 'refused', 'then a crash'),
  range: fc.record({ gte: key, lt: key, limit: fc.nat(40), reverse: fc.boolean() }),
});

test('it agrees with a sorted map through splits, checkpoints, failed writes and crashes', async () => {
  let checkpoints = 0;
  const briefly = (rows) => rows.map(([key, value]) => [key, value?.length]);
  await fc.assert(
    fc.asyncProperty(fc.array(step, { maxLength: 25, size: 'max' }), async (steps) => {
      const [backend, model] = [shelfInMemory(), new Map()];
      let store = await PagedStore.open(backend);
      for (const [at, { rows, fate, range }] of steps.entries()) {
        const batch = rows.map(([key, size]) => [key, size === undefined ? size : 'x'.repeat(size && size + at)]);
        backend.isFull = fate === 'refused' && rows.length > 0;
        if (backend.isFull) await expect(store.write(batch)).rejects.toThrow('full');
        else await store.write(batch).then(() => batch.forEach(([key, value]) => model.set(key, value)));
        if (fate === 'then a crash') store = await PagedStore.open(backend);

        const all = briefly([...model].filter(([, value]) => value !== undefined)).sort(([a], [b]) => (a < b ? -1 : 1));
        const inRange = all.filter(([key]) => key >= range.gte && key < range.lt);
        if (range.reverse) inRange.reverse();
        expect(briefly(await store.scan({ ...under(''), limit: Infinity }))).toEqual(all);
        expect(briefly(await store.scan(range))).toEqual(inRange.slice(0, range.limit));
        const values = await store.get([...model.keys()]);
        expect(values.map((value) => value?.length)).toEqual([...model.values()].map((value) => value?.length));
      }
      checkpoints += backend.checkpoints;
    }),
    { numRuns: 50 },
  );
  expect(checkpoints).toBeGreaterThan(50);
});
