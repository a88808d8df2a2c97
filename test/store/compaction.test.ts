import { randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { planCompaction } from '../../src/store/level/compaction.node.js';
import { openStore } from '../../src/store/open.js';
import { under } from '../../src/store/port.js';
import { onlyKey } from '../../src/store/purger.js';
import { filesWith, keysOf, openForTest, temporaryFolder } from './support.js';

const secret = () => randomBytes(90).toString('base64url');

describe('compacting a folder', () => {
  test.each([
    ['deleted', undefined],
    ['replaced', 'new'],
  ])('a value that is %s while it is still in the log leaves the files', async (_, after) => {
    const [location, text, kept] = [temporaryFolder(), secret(), secret()];
    const store = await openForTest(location);
    await store.write(Object.entries({ a: kept, "it's": text, z: 'last' }));
    await store.write([["it's", after]]);
    expect(filesWith(location, text)).not.toEqual([]);

    expect(await store.compact([onlyKey("it's")])).toBe(true);
    expect(filesWith(location, text)).toEqual([]);
    expect(filesWith(location, kept)).not.toEqual([]);
    expect(await store.get(['a', "it's", 'z'])).toEqual([kept, after, 'last']);
  });

  test('a backup keeps its moment, and what it kept leaves the files once it has ended', async () => {
    const [location, text] = [temporaryFolder(), secret()];
    const store = await openForTest(location);
    await store.write(Array.from({ length: 300 }, (_, at) => [`k${1000 + at}`, at === 250 ? text : 'other']));
    const dump = store.dump()[Symbol.asyncIterator]();
    await dump.next();
    await store.write([['k1250', undefined]]);
    expect(await store.compact([under('k')])).toBe(false);

    let rest = '';
    for await (const page of dump) rest += page.map(([, value]) => Buffer.from(value)).join();
    expect(rest).toContain(text);
    expect(await store.compact([under('k')])).toBe(true);
    expect(filesWith(location, text)).toEqual([]);
  });

  test('writes and reads go on meanwhile, and none is lost', async () => {
    const location = temporaryFolder();
    const store = await openStore(location);
    const keys = Array.from({ length: 60 }, (_, at) => `k${100 + at}`);
    await store.write(keys.map((key) => [key, '0']));
    let [rounds, isDone] = [0, false];
    const compacting = (async () => {
      for (let count = 0; count < 5; count++) await store.compact([under('')]);
    })().finally(() => (isDone = true));
    while (!isDone) {
      expect(new Set(await store.get(keys))).toEqual(new Set([String(rounds++)]));
      await store.write(keys.map((key) => [key, String(rounds)]));
    }
    await compacting;
    await store.close();
    const reopened = await openForTest(location);
    expect(await keysOf(reopened)).toEqual(keys);
    expect(new Set(await reopened.get(keys))).toEqual(new Set([String(rounds)]));
  });
});

describe('the plan', () => {
  const listing = (count) =>
    Array.from({ length: count }, (_, at) => ` ${at}:9['k${100 + at}a' @ 1 : 1 .. 'k${100 + at}z' @ 2 : 0]`).join('\n');

  test('touches each table once, and no table outside the range', async () => {
    const steps = await planCompaction([{ gte: 'k110m', lt: 'k150' }], { listing: listing(90), sizeOf: undefined });
    expect(steps.map(({ gte, lt, touched }) => [gte, lt, touched.length])).toEqual([
      ['k110m', 'k142a', 32],
      ['k142a', 'k150', 8],
    ]);
  });

  test('joins keys that lie close together, and leaves out what lies between distant ones', async () => {
    const sizeOf = async ({ gte, lt }) => (Number(lt.slice(1, 4)) - Number(gte.slice(1, 4))) * 2 ** 20;
    const keys = ['k180b', 'k101c', 'k101b', 'k102b'];
    const steps = await planCompaction(keys.map(onlyKey), { listing: listing(90), sizeOf });
    expect(steps.map(({ touched }) => touched)).toEqual([['k101b', 'k102a'], ['k180b']]);
  });
});
