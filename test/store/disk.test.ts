import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readdirSync, rmSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { explainDiskError } from '../../src/store/level/folder.node.js';
import { LevelDb } from '../../src/store/level/leveldb.node.js';
import { openStore } from '../../src/store/open.js';
import { describeIf } from '../support/shared.js';
import { keysOf, openForTest, temporaryFolder } from './support.js';

async function storeProcess() {
  const script = fileURLToPath(new URL('writer-process.js', import.meta.url));
  const child = spawn(process.execPath, [script], {
    stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
    serialization: 'advanced',
  });
  const exited = once(child, 'exit');
  const kill = () => (child.kill('SIGKILL'), exited);
  onTestFinished(kill);
  await once(child, 'message');

  const replies = [undefined];
  child.on('message', (reply) => replies[reply.id](reply));
  const call = (method, argument) =>
    new Promise((resolve, reject) => {
      child.send({ id: replies.length, method, argument });
      replies.push(({ value, error }) => (error ? reject(error) : resolve(value)));
    });
  return { pid: child.pid, call, kill };
}

describe('opening', () => {
  test('makes a private folder, with its files in store/', async () => {
    const location = join(temporaryFolder(), 'new', 'däta dir');
    await openForTest(location);
    expect(readdirSync(location)).toEqual(['store']);
    expect([location, join(location, 'store')].map((path) => statSync(path).mode & 0o777)).toEqual([0o700, 0o700]);
  });

  test('a folder has one user, and a refusal in the same process does not unlock it for others', async () => {
    const location = temporaryFolder();
    const alias = join(temporaryFolder(), 'alias');
    symlinkSync(location, alias);
    const store = await openForTest(location);
    await expect(openStore(alias)).rejects.toMatchObject({ code: 'StoreLocked' });

    const other = await storeProcess();
    await expect(other.call('open', location)).rejects.toEqual({
      code: 'StoreLocked',
      message: `The store at "${location}" is in use by another process.`,
    });
    await store.write([['key', 'value']]);
    await store.close();
    await other.call('open', location);
    expect(await other.call('get', ['key'])).toEqual(['value']);
  });

  test('a file in the way, an empty name and a URL are each named', async () => {
    const folder = temporaryFolder();
    writeFileSync(join(folder, 'store'), '');
    for (const location of [folder, join(folder, 'store'), join(folder, 'store', 'below'), '']) {
      await expect(openStore(location)).rejects.toMatchObject({ code: 'StoreLocationInvalid' });
    }
    await expect(openStore('mysql://me:secret@127.0.0.1/dwn')).rejects.toMatchObject({
      code: 'StoreUnsupported',
      message: 'This store cannot open "mysql://" URLs: give it a folder or a postgres:// URL.',
    });
  });

  test.each([
    ['missing', rmSync],
    ['garbled', (path) => writeFileSync(path, 'garbage')],
  ])('a CURRENT that is %s is written again', async (_, damage) => {
    const location = temporaryFolder();
    const store = await openStore(location);
    await store.write([['key', 'value']]);
    await store.close();
    damage(join(location, 'store', 'CURRENT'));
    expect(await (await openForTest(location)).get(['key'])).toEqual(['value']);
  });

  test.each([
    ['the manifest is missing', /^MANIFEST/, rmSync],
    ['the manifest is garbled', /^MANIFEST/, (path) => writeFileSync(path, 'garbage'.repeat(9))],
    ['a table is missing', /\.ldb$/, rmSync],
  ])('damage is reported, and nothing more is deleted, when %s', async (_, name, damage) => {
    const location = temporaryFolder();
    for (const key of ['a', 'b']) {
      const store = await openStore(location);
      await store.write([[key, 'value']]);
      await store.close();
    }
    const files = (pattern) =>
      readdirSync(join(location, 'store'))
        .filter((file) => pattern.test(file))
        .map((file) => join(location, 'store', file));
    damage(files(name)[0]);
    const data = files(/\.(ldb|log)$/);
    await expect(openStore(location)).rejects.toMatchObject({ code: 'StoreCorrupt' });
    expect(files(/\.(ldb|log)$/)).toEqual(data);
  });

  test.each([
    ['EACCES', "EACCES: permission denied, mkdir '/data'", 'StoreNotWritable'],
    ['LEVEL_IO_ERROR', 'IO error: /data/store/LOCK: Read-only file system', 'StoreNotWritable'],
    ['LEVEL_IO_ERROR', 'IO error: /data/store/000003.log: No space left on device', 'DiskFull'],
    ['LEVEL_IO_ERROR', 'IO error: /file too large/000003.log: Input/output error', 'StoreFailed'],
  ])('%s "%s" is %s', (code, message, expected) => {
    expect(explainDiskError(Object.assign(new Error(message), { code }), '/data').code).toBe(expected);
  });
});

describeIf(spawnSync('prlimit', ['--version']).status === 0, 'prlimit', 'a full disk', () => {
  test('refuses writes and serves reads, recovers when there is room, and loses nothing in a kill', async () => {
    const location = temporaryFolder();
    const writer = await storeProcess();
    const limitFileSize = (bytes) => execFileSync('prlimit', [`--pid=${writer.pid}`, `--fsize=${bytes}:`]);
    await writer.call('open', location);

    const acknowledged = new Map();
    let next = 0;
    async function write() {
      const rows = ['a', 'b'].map((half) => [`${next}${half}`, randomBytes(10_000).toString('hex')]);
      next++;
      await writer.call('write', rows);
      for (const [key, value] of rows) acknowledged.set(key, value);
    }

    limitFileSize(500_000);
    const untilFull = async () => {
      for (let count = 0; count < 20; count++) await write();
    };
    await expect(untilFull()).rejects.toMatchObject({ code: 'DiskFull' });
    expect(acknowledged.size).toBe(24);
    await expect(write()).rejects.toMatchObject({ code: 'DiskFull' });
    expect(await writer.call('get', [...acknowledged.keys()])).toEqual([...acknowledged.values()]);

    limitFileSize('unlimited');
    const read = () => writer.call('get', ['0a']);
    const during = await Promise.all([write(), read(), read()]);
    expect(during.slice(1)).toEqual([[acknowledged.get('0a')], [acknowledged.get('0a')]]);
    for (let count = 0; count < 5; count++) await write();
    await writer.kill();

    const store = await openForTest(location);
    expect(await keysOf(store)).toEqual([...acknowledged.keys()].sort());
    expect(await store.get([...acknowledged.keys()])).toEqual([...acknowledged.values()]);
    expect(existsSync(join(location, 'store', 'room-probe'))).toBe(false);
  });
});

describe('a failed sync', () => {
  /** As LevelDB leaves things then: the batch is in the log, but reads miss it until the next opening. */
  async function failedStore(location) {
    const store = await openForTest(location);
    await store.write([['old', 'kept']]);
    onTestFinished(() => vi.restoreAllMocks());
    const { commit } = LevelDb.prototype;
    vi.spyOn(LevelDb.prototype, 'commit').mockImplementationOnce(async function (batches) {
      const before = await this.getBytes(batches.flat().map(([key]) => key));
      await commit.call(this, batches);
      this.getBytes = async () => before;
      throw new Error('IO error: 000003.log: Input/output error');
    });
    const failed = store.write([
      ['old', undefined],
      ['new', 'refused'],
    ]);
    await expect(failed).rejects.toMatchObject({ code: 'StoreFailed' });
    return store;
  }

  test('does not let the refused write appear after the recovery', async () => {
    const store = await failedStore(temporaryFolder());
    await store.write([['later', 'kept']]);
    expect(await store.get(['old', 'new', 'later'])).toEqual(['kept', undefined, 'kept']);
  });

  test('ends the use of a store that then does not reopen', async () => {
    const location = temporaryFolder();
    const store = await failedStore(location);
    vi.spyOn(LevelDb, 'open').mockRejectedValueOnce(new Error('IO error'));
    for (const call of [() => store.write([['a', '1']]), () => store.write([['a', '1']]), () => store.get(['old'])]) {
      await expect(call()).rejects.toThrow('restart the program');
    }
    await store.close();
    expect(await (await openForTest(location)).get(['a'])).toEqual([undefined]);
  });
});
