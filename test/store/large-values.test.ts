import { randomBytes } from 'node:crypto';
import { cpSync, existsSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { afterEach, expect, test, vi } from 'vitest';
import { toHex } from '../../src/base/bytes.js';
import { sha256 } from '../../src/crypto/hash.js';
import { prepareFolder } from '../../src/store/level/folder.node.js';
import { LevelDb } from '../../src/store/level/leveldb.node.js';
import { under } from '../../src/store/port.js';
import { openForTest, temporaryFolder } from './support.js';

const LARGE = 64 * 1024;
const { commit, getBytes } = LevelDb.prototype;

const large = () => new Uint8Array(randomBytes(LARGE));
const hashes = (values) => values.map((value) => value && toHex(sha256(value)));
const folderIn = (location) => join(location, 'store', 'large');
const filesIn = (location) => (existsSync(folderIn(location)) ? readdirSync(folderIn(location)) : []);

afterEach(() => vi.restoreAllMocks());

test('any writes agree with a map, through reopenings, and each large value has one file', async () => {
  const location = temporaryFolder();
  let store = await openForTest(location);
  const model = new Map();
  const value = fc.tuple(fc.constantFrom(...'xyz'), fc.constantFrom(0, 37, LARGE - 1, LARGE, LARGE + 1));
  const batch = fc.array(fc.tuple(fc.constantFrom('a', 'b', 'c', 'ab', 'abc'), fc.option(value, { freq: 3 })));
  await fc.assert(
    fc.asyncProperty(fc.array(batch, { maxLength: 3 }), fc.nat(5), async (group, reopens) => {
      const batches = group.map((rows) => rows.map(([key, made]) => [key, made?.[0].repeat(made[1])]));
      await Promise.all(
        batches.map((rows) => store.write(rows.map(([key, text]) => [key, text && Buffer.from(text)]))),
      );
      for (const [key, text] of batches.flat()) model.set(key, text);
      if (reopens === 0) store = await store.close().then(() => openForTest(location));

      const rows = [...model].filter(([, text]) => text !== undefined).sort(([a], [b]) => (a < b ? -1 : 1));
      expect(await store.scan({ ...under(''), limit: 9 })).toEqual(rows);
      expect(await store.get([...model.keys()])).toEqual([...model.values()]);
      expect(hashes(await store.getBytes(rows.map(([key]) => key)))).toEqual(
        rows.map(([, text]) => toHex(sha256(text))),
      );
      expect(filesIn(location)).toHaveLength(rows.filter(([, text]) => text.length >= LARGE).length);
    }),
    { numRuns: 60 },
  );
});

test('a crash just before or just after the rows are written leaves one state, and no spare file', async () => {
  const [location, before, after] = [temporaryFolder(), temporaryFolder(), temporaryFolder()];
  const store = await openForTest(location);
  const old = large();
  const added = Array.from({ length: 20 }, (_, at) => [`new ${at}`, large()]);
  await store.write([['old', old]]);
  vi.spyOn(LevelDb.prototype, 'commit').mockImplementationOnce(async function (batches) {
    cpSync(location, before, { recursive: true });
    await commit.call(this, batches);
    cpSync(location, after, { recursive: true });
  });
  await store.write([['old', undefined], ...added]);
  expect([filesIn(before).length, filesIn(after).length]).toEqual([21, 21]);

  const read = async (copy) => hashes(await (await openForTest(copy)).getBytes(['old', 'new 19']));
  expect([await read(before), filesIn(before).length]).toEqual([hashes([old, undefined]), 1]);
  expect([await read(after), filesIn(after).length]).toEqual([hashes([undefined, added[19][1]]), 20]);
});

test('a write that fails keeps the value that it would have replaced', async () => {
  const location = temporaryFolder();
  const store = await openForTest(location);
  const kept = large();
  await store.write([['key', kept]]);
  vi.spyOn(LevelDb.prototype, 'commit').mockRejectedValueOnce(new Error('IO error: No space left on device'));
  await expect(store.write([['key', large()]])).rejects.toMatchObject({ code: 'DiskFull' });
  await store.write([['later', 'text']]);
  expect([hashes(await store.getBytes(['key'])), filesIn(location).length]).toEqual([hashes([kept]), 1]);
});

test('a read that a write overtakes gives the new value, and a lost file is named', async () => {
  const location = temporaryFolder();
  const store = await openForTest(location);
  const newer = large();
  await store.write([['key', large()]]);
  vi.spyOn(LevelDb.prototype, 'getBytes').mockImplementationOnce(async function (keys) {
    const pointers = await getBytes.call(this, keys);
    await store.write([['key', newer]]);
    return pointers;
  });
  expect(hashes(await store.getBytes(['key']))).toEqual(hashes([newer]));

  rmSync(folderIn(location), { recursive: true });
  const message = expect.stringContaining('is missing');
  await expect(store.getBytes(['key'])).rejects.toMatchObject({ code: 'StoreCorrupt', message });
});

test('a large value that lies in its row, as in older stores, is read and replaced', async () => {
  const location = temporaryFolder();
  const [older, newer] = [large(), large()];
  const db = await LevelDb.open(await prepareFolder(location), { createIfMissing: true });
  await db.commit([[['key', older]]]);
  await db.close();

  const store = await openForTest(location);
  expect(hashes(await store.getBytes(['key']))).toEqual(hashes([older]));
  await store.write([['key', newer]]);
  expect(hashes(await store.getBytes(['key']))).toEqual(hashes([newer]));
});
