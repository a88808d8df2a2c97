import { randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { expect, onTestFinished, test } from 'vitest';
import { openReplica } from '../../src/index.js';
import { alice, bob, CHAT, chat, configure, remove, update, write } from '../support/cast.js';
import { openNode } from '../support/cluster.js';
import { listOf, settableClock } from '../support/tenant.js';
import { openProvider } from '../support/provider.js';
import { eventually } from '../support/eventually.js';

async function open(options?) {
  const replica = await openReplica({ identity: alice.identity, ...options });
  onTestFinished(() => replica.close());
  return replica;
}

function folder() {
  const path = mkdtempSync(join(tmpdir(), 'dwn-replica-'));
  onTestFinished(() => rmSync(path, { recursive: true, force: true }));
  return path;
}

test('records are written, updated, queried and deleted, and outlast a restart', async () => {
  const location = folder();
  const first = await open({ location });
  await first.configureProtocol(chat);
  const thread = await first.write({ protocol: CHAT, protocolPath: 'thread', data: { title: 'Plans' } });
  const say = (data) =>
    first.write({ protocol: CHAT, protocolPath: 'thread/message', parentContextId: thread.contextId, data });
  const [one, two, three] = await Promise.all(['one', 'two', 'three'].map(say));
  await first.update(one.recordId, { data: 'uno', tags: { edited: true } });
  await first.update(three.recordId, { published: true });
  await first.delete(two.recordId);
  await first.close();
  await expect(first.read(one.recordId)).rejects.toMatchObject({ code: 'ReplicaClosed' });

  const second = await open({ location });
  const { records } = await second.query({ contextId: thread.contextId, protocolPath: 'thread/message' });
  expect(await Promise.all(records.map((record) => record.text()))).toEqual(['uno', 'three']);
  expect(records).toMatchObject([{ tags: { edited: true }, author: alice.did }, { published: true }]);
  expect(await (await second.read(thread.recordId)).json()).toEqual({ title: 'Plans' });
  expect(await second.read(two.recordId)).toBeUndefined();
  const page = await second.query({}, { limit: 2, dateSort: 'createdDescending' });
  expect((await second.query({}, { cursor: page.cursor, dateSort: 'createdDescending' })).records).toMatchObject([
    { cid: thread.cid },
  ]);
});

test.each([0, 10, 30_720, 30_721, 600_000])(
  '%i bytes come back the same from bytes, a Blob or a stream',
  async (size) => {
    const replica = await open();
    const bytes = randomBytes(size);
    for (const data of [bytes, new Blob([bytes]), Readable.from([bytes.subarray(0, 5), bytes.subarray(5)])]) {
      const { recordId } = await replica.write({ data });
      expect(bytes.equals(await (await replica.read(recordId)).bytes())).toBe(true);
    }
  },
);

test('the same definition is configured once, and supplies schema and format', async () => {
  const replica = await open();
  const definition = {
    ...chat,
    types: { ...chat.types, thread: { schema: 'https://example.com/thread', dataFormats: ['text/markdown'] } },
  };
  await Promise.all([replica.configureProtocol(definition), replica.configureProtocol(definition)]);
  expect((await replica.status()).messages).toBe(1);
  expect(await replica.write({ protocol: CHAT, protocolPath: 'thread', data: '# Hi' })).toMatchObject({
    schema: 'https://example.com/thread',
    dataFormat: 'text/markdown',
  });
});

test('updates that overlap each build on the one before', async () => {
  const replica = await open();
  const { recordId } = await replica.write({ data: 'first' });
  await Promise.all([
    replica.update(recordId, { data: 'second' }),
    replica.update(recordId, { tags: { n: 1 } }),
    replica.update(recordId, { published: true }),
  ]);
  const record = await replica.read(recordId);
  expect([await record.text(), record.tags, record.published]).toEqual(['second', { n: 1 }, true]);
});

test('a change sorts after what it follows, even on a clock that stands still or lags', async () => {
  const { replica, tenant } = await openNode({ clock: settableClock(Date.UTC(2024, 0, 1)) });
  const ahead = await write(alice, 1);
  await tenant.accept([ahead, await update(alice, '2999-01-01T00:00:00.000000Z', ahead)]);
  await replica.update(ahead.message.recordId, { data: 'mine' });
  expect(await (await replica.read(ahead.message.recordId)).text()).toBe('mine');

  const twins = [await replica.write({ data: 'same' }), await replica.write({ data: 'same' })];
  expect(twins.map(({ dateCreated }) => dateCreated)).toEqual([
    '2024-01-01T00:00:00.000001Z',
    '2024-01-01T00:00:00.000002Z',
  ]);
});

test.each([
  [
    'an unknown protocol',
    (r) => r.write({ protocol: CHAT, protocolPath: 'thread', data: '' }),
    'ProtocolAuthorizationProtocolNotFound',
  ],
  ['a protocol without a path', (r) => r.write({ protocol: CHAT, data: '' }), 'SchemaValidatorFailure'],
  ['no data', (r) => r.write({}), 'DataInvalid'],
  ['data that is no JSON', (r) => r.write({ data: { n: 1n } }), 'DataInvalid'],
  ['a Map as data', (r) => r.write({ data: new Map([['a', 1]]) }), 'DataInvalid'],
  ['data that was not awaited', (r) => r.write({ data: Promise.resolve('text') }), 'DataInvalid'],
  ['data whose JSON is nothing', (r) => r.write({ data: { toJSON() {} } }), 'DataInvalid'],
  ['an update of nothing', (r) => r.update('nothing', { data: '' }), 'RecordNotFound'],
  ['a delete of nothing', (r) => r.delete('nothing'), 'RecordNotFound'],
  ['a misspelt filter', (r) => r.query({ protocl: CHAT }), 'SchemaValidatorAdditionalPropertyNotAllowed'],
  ['half a definition', (r) => r.configureProtocol({ protocol: CHAT }), 'SchemaValidatorFailure'],
  [
    'a grant without an end',
    (r) => r.grant({ grantee: bob.did, scope: { interface: 'Messages', method: 'Read' } }),
    'TimestampInvalid',
  ],
  ['a bad URL', async (r) => r.sync('localhost:3000'), 'UrlMalformed'],
  [
    'a path without its protocol',
    async (r) => r.sync('http://127.0.0.1:1', { scope: { protocolPathPrefixes: ['a'] } }),
    'ScopeInvalid',
  ],
])('%s is refused with a code', async (_, call, code) => {
  await expect(call(await open())).rejects.toMatchObject({ name: 'ReplicaError', code });
});

test("someone else's folder is taken for a wrong identity, unless the tenant is meant to be added", async () => {
  const location = folder();
  const owner = await open({ location });
  await owner.write({ data: 'mine' });
  await expect(open({ location })).rejects.toMatchObject({ code: 'StoreLocked' });
  await owner.close();
  await expect(open({ location, identity: bob.identity })).rejects.toMatchObject({ code: 'WrongIdentity' });
  const guest = await open({ location, identity: bob.signer, addTenant: true });
  expect((await guest.query()).records).toEqual([]);
});

test('a link that is asked for while the last one closes is a new one, and syncs', async () => {
  const [{ url, tenant }, replica] = [await openProvider(), await open()];
  const first = replica.sync(url);
  await first.synced();
  const closing = first.close();
  const second = replica.sync(url);
  await replica.write({ data: 'after the first link' });
  await Promise.all([closing, second.synced()]);
  expect([tenant.header.served, replica.sync(url)]).toEqual([1, second]);
});

test('a subscriber hears of writes and deletes, and of records that are withdrawn and return', async () => {
  const { replica, tenant } = await openNode();
  const role = 'thread/member';
  const thread = await write(alice, 1, 'thread');
  const member = await write(alice, 2, role, { parent: thread, recipient: bob.did });
  const said = await write(bob, 20, 'thread/message', { parent: thread, role });
  await tenant.accept([await configure(alice, 0), thread, member]);

  const heard = [];
  const stop = replica.subscribe({ protocolPath: 'thread/message' }, ({ type, recordId, record }) =>
    heard.push([type, recordId, record?.cid]),
  );
  const hear = async (item, ...change) => {
    await tenant.accept([item]);
    await eventually(() => expect(heard).toEqual([change]));
    heard.length = 0;
  };
  const { recordId } = said.message;
  const edit = await update(bob, 21, said, { role });
  await hear(said, 'write', recordId, said.cid);
  await hear(edit, 'write', recordId, edit.cid);
  await hear(await remove(alice, 10, member), 'withdraw', recordId, undefined);
  expect((await listOf(replica.attic())).map(({ cid }) => cid).sort()).toEqual([said.cid, edit.cid].sort());
  await hear(await write(alice, 15, role, { parent: thread, recipient: bob.did }), 'return', recordId, edit.cid);
  await hear(await remove(bob, 22, said, { role }), 'delete', recordId, undefined);

  stop();
  await tenant.accept([await write(alice, 30, 'thread/message', { parent: thread })]);
  await replica.status();
  expect(heard).toEqual([]);
});

test('a grant lets someone else write until it is revoked', async () => {
  const { replica, tenant } = await openNode();
  await replica.configureProtocol(chat);
  const scope = { interface: 'Records', method: 'Write', protocol: CHAT };
  const { recordId: grantId } = await replica.grant({
    grantee: bob.did,
    scope,
    expires: new Date(Date.now() + 3_600_000),
  });
  const soon = (ms) => new Date(Date.now() + ms).toISOString().replace('Z', '000Z');
  expect((await tenant.submit(await write(bob, soon(5), 'thread', { grantId }))).outcome).toBe('stored');
  await replica.revoke(grantId);
  expect((await tenant.submit(await write(bob, soon(10), 'thread', { grantId }))).refusal.code).toBe(
    'GrantAuthorizationGrantRevoked',
  );
  expect((await replica.query({ author: bob.did })).records).toHaveLength(1);
});
