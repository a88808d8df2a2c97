/**
 * What a release has stored must open in every later one. format-1.json.gz has the rows of a small replica of alice's
 * chat, with two links. format-2.json.gz and format-3.json.gz each have the files of a provider's folder, and its backup.
 * They are as those formats wrote them, and are never made again: a new format adds a file and a migration.
 */
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { streamOf } from '../../src/base/bytes.js';
import { systemRandom } from '../../src/base/clock.js';
import { TenantRegistry } from '../../src/provider/tenants/registry.js';
import { restoreInto } from '../../src/replica/maintenance/backup.js';
import { checkHost } from '../../src/replica/check/check.js';
import { idKey, Table } from '../../src/replica/storage/layout.js';
import { openStore } from '../../src/store/open.js';
import { under } from '../../src/store/port.js';
import { intercept, temporaryFolder } from '../store/support.js';
import { alice, bob, carol, chat, CHAT, configure, consent, remove, write } from '../support/cast.js';
import { openNode } from '../support/cluster.js';
import { listOf, openHost, settableClock } from '../support/tenant.js';

const stored = (version) => JSON.parse(gunzipSync(readFileSync(new URL(`format-${version}.json.gz`, import.meta.url))));
const formatOf = async (store) => JSON.parse((await store.get(['!format']))[0]);
const clock = settableClock(Date.UTC(2026, 0, 2));
const textsIn = async (replica, filter) =>
  Promise.all((await replica.query(filter)).records.map((record) => record.text()));

test('a store of format 1 opens whole, and goes on merging', async () => {
  const store = await openStore();
  await store.write(stored(1).map(([key, value]) => [key, Buffer.from(value, 'base64')]));
  const { storeId } = await formatOf(store);
  const { host, tenant, replica } = await openNode({ store, clock });
  const textsOf = (filter) => textsIn(replica, filter);
  expect(await formatOf(store)).toEqual({ version: 4, storeId });

  const status = await replica.status();
  expect(status.root).toBe('fe34cd65becb715ff136c9e23a7391837ed372762e3df702fa457e3700f35bf8');
  expect(status.links.map(({ scope, pull }) => [scope.kind, pull.contiguousAppliedToken.position]).sort()).toEqual([
    ['global', '11'],
    ['subset', '11'],
  ]);
  expect(await textsOf({ protocol: CHAT })).toEqual(['a thread', 'summary', 'edited']);
  expect(await textsOf({ tags: { rank: { gte: 1 } } })).toEqual(['edited']);
  expect(await textsOf({ dataSize: { gt: 30_720 } })).toEqual(['x'.repeat(40_000)]);
  expect((await listOf(checkHost(host))).at(-1)).toMatchObject({ ok: true });

  const parent = await write(alice, 1, 'thread', { text: 'a thread' });
  await tenant.accept([await write(alice, 15, 'thread/member', { parent, recipient: bob.did })]);
  expect(await textsOf({ protocolPath: 'thread/message' })).toEqual(['summary', 'edited', 'said while out']);
});

test('the consents that format 1 held as plain records count, also if the upgrade is cut short', async () => {
  const store = await openStore();
  const kept = (methods?) => intercept(store, { close: async () => {}, ...methods });
  const { host, tenant } = await openHost({ store: kept() });
  const [given, ended] = [await consent(alice, 1), await consent(alice, 2, { protocols: ['https://example.com/old'] })];
  await tenant.accept([given, ended, await remove(alice, 3, ended)]);
  await host.close();

  const { prefix } = tenant.rows;
  const consentRows = () => store.scan({ ...under(prefix + Table.consent), limit: 100 });
  const index = await consentRows();
  const keys = [given, ended].map(({ message }) => prefix + Table.record + idKey(message.recordId));
  const plain = (row) => JSON.stringify(JSON.parse(row), (name, value) => (name === 'consent' ? undefined : value));
  const { storeId } = await formatOf(store);
  await store.write([
    ...(await store.get(keys)).map((row, at) => [keys[at], plain(row)]),
    ...index.map(([key]) => [key, undefined]),
    ['!format', JSON.stringify({ version: 1, storeId })],
  ]);

  let writes = 0;
  const cut = kept({ write: (batch) => (++writes > 1 ? Promise.reject(new Error('killed')) : store.write(batch)) });
  await expect(openHost({ store: cut })).rejects.toThrow('killed');
  expect([(await formatOf(store)).version, await consentRows()]).toEqual([4, []]);

  const node = await openNode({ store });
  expect([await formatOf(store), await consentRows()]).toEqual([{ version: 4, storeId }, index]);
  await node.tenant.accept([await configure(bob, 0, chat), await write(bob, 4, 'thread', { text: 'from bob' })]);
  expect(await textsIn(node.replica, { protocol: CHAT })).toEqual(['from bob']);
});

const KEPT = [2, 3].flatMap((version) => ['folder', 'backup'].map((kind) => [kind, version]));

test.each(KEPT)('a %s of format %i opens whole, and goes on merging', async (kind, version) => {
  const { folder, backup } = stored(version);
  const location = temporaryFolder();
  for (const [name, content] of Object.entries(kind === 'folder' ? folder : {})) {
    mkdirSync(dirname(join(location, name)), { recursive: true });
    writeFileSync(join(location, name), content, 'base64');
  }
  const store = await openStore(location);
  if (kind === 'backup') await restoreInto(store, streamOf(Buffer.from(backup, 'base64')), systemRandom);
  const { host, tenant, replica } = await openNode({ store, clock });

  expect((await replica.status()).root).toBe('7a044b51b8f203ba385cccbd2f1e9c26c7a827809f0827c39c717e7787084c62');
  expect(tenant.header.streamId).toBe('c-2ulMuPGTXQoZcKBiSW4z');
  expect((await tenant.log.read(0, 9)).map(({ fresh }) => fresh)).toEqual([false, false, false, false, true]);
  expect(await textsIn(replica, { dataSize: { gt: 65_536 } })).toEqual(['y'.repeat(100_000)]);
  expect((await listOf(checkHost(host))).at(-1)).toMatchObject({ ok: true });
  const registry = new TenantRegistry(host, { open: true }, expect.unreachable);
  expect([await registry.limitsOf(alice.did), await registry.hosts(carol.did)]).toEqual([{ maxBytes: 1e6 }, false]);

  await tenant.accept([await write(bob, 5, 'thread', { text: 'his next' })]);
  expect(await textsIn(replica, { protocol: CHAT })).toEqual(["bob's thread", 'his next']);
  expect((await formatOf(store)).version).toBe(4);
  expect((await listOf(checkHost(host))).at(-1)).toMatchObject({ ok: true });
});
