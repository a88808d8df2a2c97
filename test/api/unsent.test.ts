/** A write that no link covers is never reported as saved, and a full quota is reported as that. */
import { randomBytes } from 'node:crypto';
import { expect, onTestFinished, test } from 'vitest';
import { openReplica } from '../../src/index.js';
import { alice } from '../support/cast.js';
import { openNode, URL } from '../support/cluster.js';
import { eventually } from '../support/eventually.js';
import { openProvider } from '../support/provider.js';

const protocol = 'https://example.com/tasks';
const definition = {
  protocol,
  published: true,
  types: { list: {}, task: {}, photo: {} },
  structure: { list: { task: {} }, photo: {} },
};
const TASKS = { scope: { protocol, protocolPathPrefixes: ['list/task'] } };

async function phoneWithTasks() {
  const [phone, provider] = [await openNode(), await openNode()];
  await phone.replica.configureProtocol(definition);
  const link = phone.linkTo(provider, TASKS);
  const write = (protocolPath, more?) => phone.replica.write({ protocol, protocolPath, data: protocolPath, ...more });
  const settled = async () => (await link.synced(), phone.replica.status());
  return { phone, provider, link, write, settled };
}

test('a write outside every scope waits for a link, and is never idle until one has sent it', async () => {
  const { phone, provider, write, settled } = await phoneWithTasks();
  expect((await settled()).sync.state).toBe('idle');
  const live = phone.replica.watchStatus();
  const states = [];
  live.subscribe(() => states.push(live.getSnapshot().state));
  await eventually(() => expect(states).toEqual(['idle']));

  const photo = await write('photo');
  expect(await settled()).toMatchObject({
    sync: { state: 'waiting', remaining: 1 },
    unsent: { count: 1, examples: [{ cid: photo.cid, code: 'OutsideEveryScope' }] },
  });
  await eventually(() => expect(states.at(-1)).toBe('waiting'));
  expect(states.lastIndexOf('idle')).toBe(0);
  expect(await provider.replica.read(photo.recordId)).toBeUndefined();
  expect(await phone.replica.reached(photo.cid)).toEqual([]);

  const reached = phone.replica.reached(photo.cid, { wait: true });
  const photos = phone.linkTo(provider, { scope: { protocol, protocolPathPrefixes: ['photo'] } });
  expect(await reached).toEqual([URL]);
  await photos.synced();
  await photos.close();
  expect(await settled()).toMatchObject({ sync: { state: 'idle' }, unsent: { count: 0 } });

  // The closed link covers the delete, and will not send it.
  await phone.replica.delete(photo.recordId);
  expect(await settled()).toMatchObject({ sync: { state: 'waiting', remaining: 1 } });
});

test('a write outside the scope counts as sent once it has gone as a dependency', async () => {
  const { phone, write, settled } = await phoneWithTasks();
  const list = await write('list');
  expect((await settled()).sync.state).toBe('waiting');
  phone.wire.isOffline = true;
  phone.wire.cut();
  await write('list/task', { parentContextId: list.contextId });
  expect(await phone.replica.reached(list.cid)).toEqual([]);
  phone.wire.isOffline = false;
  expect(await eventually(settled)).toMatchObject({ sync: { state: 'idle' }, unsent: { count: 0 } });
  expect(await phone.replica.reached(list.cid)).toEqual([URL]);
});

test('an unsent write is found after its log entry has been trimmed', async () => {
  const [phone, provider] = [await openNode(), await openNode()];
  await phone.replica.configureProtocol(definition);
  const note = await phone.replica.write({ data: 'no protocol' });
  await phone.replica.write({ protocol, protocolPath: 'photo', data: 'in scope' });
  await phone.tenant.log.trim(3);
  await phone.linkTo(provider, { scope: { protocol } }).synced();
  expect(await phone.replica.status()).toMatchObject({
    sync: { state: 'waiting' },
    unsent: { count: 1, examples: [{ cid: note.cid }] },
  });
});

test('an update whose result fits the quota is taken, and one that does not is refused for the quota', async () => {
  const { url, tenants } = await openProvider({ tenantLimits: { maxBytes: 100_000 } });
  const replica = await openReplica({ identity: alice.identity });
  onTestFinished(() => replica.close());
  const link = replica.sync(url);
  const refused = [];
  link.on('refused', ({ code }) => refused.push(code));
  const { recordId } = await replica.write({ data: randomBytes(60_000) });
  for (let saves = 0; saves < 2; saves++) {
    await link.synced();
    await replica.update(recordId, { data: randomBytes(60_000) });
  }
  await link.synced();
  expect((await tenants.show(alice.did)).usage.bytes).toBeLessThan(100_000);

  await replica.update(recordId, { data: randomBytes(100_000) });
  await expect(link.synced()).rejects.toMatchObject({ code: 'QuotaExceeded' });
  expect(refused).toEqual(['QuotaExceeded']);
  expect((await replica.status()).sync).toMatchObject({ state: 'stuck', reason: { code: 'QuotaExceeded' } });
});

test('an update gets no room from a write that it has not seen, until it is merged with that', async () => {
  const { url } = await openProvider({ tenantLimits: { maxBytes: 100_000 } });
  const [laptop, phone] = await Promise.all([1, 2].map(() => openReplica({ identity: alice.identity })));
  onTestFinished(() => Promise.all([laptop.close(), phone.close()]));
  const { recordId } = await laptop.write({ data: 'small' });
  await laptop.sync(url).synced();
  const link = phone.sync(url);
  await link.synced();
  await link.pause();
  await laptop.update(recordId, { data: randomBytes(60_000) });
  await laptop.sync(url).synced();
  await phone.update(recordId, { data: randomBytes(60_000) });
  await link.resume();
  await expect(link.synced()).rejects.toMatchObject({ code: 'QuotaExceeded' });

  await phone.discard((await phone.conflicts()).conflicts[0].cid);
  await link.synced();
  await laptop.sync(url).synced();
  expect((await laptop.read(recordId)).message.descriptor.dataCid).toBe(
    (await phone.read(recordId)).message.descriptor.dataCid,
  );
});
