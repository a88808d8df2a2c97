import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';
import { collect, streamOf } from '../../src/base/bytes.js';
import { systemRandom } from '../../src/base/clock.js';
import { openReplica } from '../../src/index.js';
import { backupOf, restoreInto } from '../../src/replica/maintenance/backup.js';
import { chatStory, expectFailure, fileRecord, fileWith, folderWith, jsonLines } from '../cli/support.js';
import { openProxy } from '../e2e/proxy.js';
import { alice, remove, write } from '../support/cast.js';
import { run, serve, tempFolder } from '../support/cli.js';
import { describePostgres, PASSWORD } from '../support/postgres.js';
import { openHost, root } from '../support/tenant.js';
import { hostOn, problemsIn } from './sharing.js';
import { intercept, keysOf, openForTest } from './support.js';

const large = await fileRecord(new Uint8Array(2_500_000).map((_, at) => at % 251));
const story = Object.values(await chatStory());
const backupOfFolderWith = async (items) => collect(backupOf(await openForTest(await folderWith(items))));
const restore = (store, bytes) => restoreInto(store, streamOf(bytes), systemRandom);

test('a backup is of one moment, with large data that is deleted while it runs', async () => {
  const location = await folderWith([...story, large]);
  const { host, tenant } = await hostOn(location);
  const [before, token] = [await root(tenant), await tenant.log.tokenAt(1)];
  const pieces = [];
  for await (const piece of backupOf(host.services.store)) {
    if (pieces.push(piece) === 2) await tenant.accept([await remove(alice, 60, large), await write(alice, 61)]);
  }
  expect(readdirSync(join(location, 'store', 'large'))).toEqual([]);

  const store = await openForTest();
  expect(await restore(store, Buffer.concat(pieces))).toEqual({ tenants: 1, messages: 8 });
  const copy = await hostOn(undefined, { store });
  expect([await root(copy.tenant), await problemsIn(copy.host)]).toEqual([before, []]);
  expect(copy.tenant.header.streamId).toBe(token.streamId);
  expect(copy.tenant.header.epoch).not.toBe(token.epoch);
  await expect(copy.tenant.log.resume(token)).rejects.toMatchObject({ gap: { reason: 'epoch_mismatch' } });
});

test('a backup that is cut, changed or added to is refused, and leaves the store empty', async () => {
  const whole = await backupOfFolderWith([...story, await fileRecord(large.data.subarray(0, 1_300_000))]);
  const place = fc.oneof(
    fc.nat(30),
    fc.nat(whole.length - 1),
    fc.nat(80).map((back) => whole.length - 1 - back),
  );
  const damage = fc.constantFrom(
    (at) => whole.subarray(0, at),
    (at) => whole.with(at, whole[at] ^ 1),
    (at) => Buffer.concat([whole, whole.subarray(at)]),
  );
  const store = await openForTest();
  await fc.assert(
    fc.asyncProperty(damage, place, async (damaged, at) => {
      await expect(restore(store, damaged(at))).rejects.toMatchObject({ code: 'BackupInvalid' });
      expect(await keysOf(store)).toEqual([]);
    }),
    { numRuns: 40 },
  );
});

test('a store whose restore was cut short does not open, and takes the next restore', async () => {
  const store = await openForTest();
  let writes = 0;
  const write = (batch) => (++writes > 3 ? Promise.reject(new Error('killed')) : store.write(batch));
  await expect(restore(intercept(store, { write }), await backupOfFolderWith([large]))).rejects.toThrow('killed');
  expect(await keysOf(store, '!blob/')).not.toEqual([]);
  const opening = openHost({ store: intercept(store, { close: async () => {} }) });
  await expect(opening).rejects.toMatchObject({ code: 'StoreIncomplete' });

  const other = await backupOfFolderWith(story);
  await restore(store, other);
  expect(await keysOf(store, '!blob/')).toEqual([]);
  await expect(restore(store, other)).rejects.toMatchObject({ code: 'StoreNotEmpty' });
  expect(await problemsIn((await hostOn(undefined, { store })).host)).toEqual([]);
});

describe('the commands', () => {
  test('backup replaces no file but a backup, and restore leaves no store behind a bad file', async () => {
    const [data, precious, target] = [await folderWith(story), fileWith('my notes'), tempFolder()];
    expectFailure(await run(['backup', '--data', data, '--out', precious, '--json']), 1, 'FileUnwritable');
    expect(readFileSync(precious, 'utf8')).toBe('my notes');
    expectFailure(await run(['restore', precious, '--data', target, '--json']), 1, 'BackupInvalid');
    const swapped = await run(['backup', '--data', data, '--out', `postgres://me:${PASSWORD}@db/dwn`]);
    expect([swapped.code, swapped.stderr.includes(PASSWORD)]).toEqual([2, false]);
    expect(existsSync(join(target, 'store'))).toBe(false);
  });
});

describePostgres('from a folder to PostgreSQL', (postgres) => {
  test('a running provider is moved, a device gives back what came after the backup, and it is moved again', async () => {
    const [folder, database, file] = [
      await folderWith([...story, large]),
      await postgres.database(),
      join(tempFolder(), 'b'),
    ];
    const outputs = [];
    const command = async (args, options?) => {
      outputs.push(await run(args, options));
      expect(outputs.at(-1)).toMatchObject({ code: 0 });
      return outputs.at(-1);
    };
    const didAt = async ({ url }) => (await (await fetch(`${url}/info`)).json()).did;
    expectFailure(await run(['status', '--data', database, '--json']), 1, 'StoreMissing');

    const old = await serve(['--data', folder]);
    const address = await openProxy(old.url);
    const device = await openReplica({ identity: alice.identity });
    onTestFinished(() => device.close().then(address.close));
    await command(['backup', '--data', folder, '--out', file]);
    expect(statSync(file).mode & 0o777).toBe(0o600);
    await device.write({ data: 'after the backup' });
    let link = device.sync(address.url);
    await link.synced();
    await link.close();
    const [tokenBefore, did] = [link.status.pull.contiguousAppliedToken, await didAt(old)];
    await old.stop();

    await command(['restore', file, '--data', database]);
    const moved = await serve(['--data', database]);
    expect(await didAt(moved)).toBe(did);
    address.aimAt(moved.url);
    const input = jsonLines([await write(alice, 70)]);
    await command(['import', '-', '--tenant', alice.did, '--data', database], { input });
    await (link = device.sync(address.url)).synced();
    expect((await device.status()).messages).toBe(10);
    const token = link.status.pull.contiguousAppliedToken;
    expect([token.streamId, token.epoch === tokenBefore.epoch]).toEqual([tokenBefore.streamId, false]);

    const { stdout: exported } = await command(['export', '--data', database]);
    expect(exported).toContain(Buffer.from(large.data).toString('base64url'));
    await command(['backup', '--data', database, '--out', file]);
    const again = tempFolder();
    await command(['restore', '-', '--data', again], { input: readFileSync(file) });
    const back = await hostOn(again);
    expect([await root(back.tenant), await problemsIn(back.host)]).toEqual([(await device.status()).root, []]);
    expect(JSON.stringify([outputs, moved.output]).includes(PASSWORD)).toBe(false);
  });
});
