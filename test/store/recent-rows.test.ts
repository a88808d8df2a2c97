import fc from 'fast-check';
import { Level } from 'level';
import { expect, onTestFinished, test, vi } from 'vitest';
import { openForTest, temporaryFolder } from './support.js';

const KEYS = Array.from({ length: 12 }, (_, at) => `row ${at}`);
const rowsAt = (version) => KEYS.map((key) => [key, version % 5 === 4 ? undefined : String(version)]);

test('a read sees one state, and all that was acknowledged before it, whichever rows were read lately', async () => {
  const store = await openForTest(temporaryFolder());
  let [written, acknowledged] = [0, 0];
  await store.write(rowsAt(0));
  const step = fc.record({ writes: fc.boolean(), keys: fc.subarray(KEYS, { minLength: 1 }), waits: fc.boolean() });
  await fc.assert(
    fc.asyncProperty(fc.array(step, { maxLength: 20, size: 'max' }), async (steps) => {
      async function read(keys) {
        const oldest = acknowledged;
        const values = await store.get(keys);
        const states = Array.from({ length: written - oldest + 1 }, (_, at) => rowsAt(oldest + at)[0][1]);
        expect(states.map((value) => keys.map(() => value))).toContainEqual(values);
      }
      const write = (version) => store.write(rowsAt(version)).then(() => (acknowledged = version));
      const open = [];
      for (const { writes, keys, waits } of steps) {
        open.push(writes ? write(++written) : read(keys));
        if (waits) await open.at(-1);
      }
      await Promise.all(open);
    }),
    { numRuns: 40 },
  );
});

test('rows that every batch reads are asked of LevelDB once', async () => {
  const store = await openForTest(temporaryFolder());
  await store.write(rowsAt(0));
  const asked = vi.spyOn(Level.prototype, 'getMany');
  onTestFinished(() => asked.mockRestore());
  for (let batch = 0; batch < 5; batch++) {
    expect(await store.get(KEYS)).toEqual(KEYS.map(() => '0'));
    await store.write([[`new ${batch}`, 'row']]);
  }
  expect(asked).toHaveBeenCalledTimes(1);
});
