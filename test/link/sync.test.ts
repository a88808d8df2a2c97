import { randomBytes } from 'node:crypto';
import { expect, test, vi } from 'vitest';
import { encryptedBy } from '../closure/support.js';
import { alice, bob, CHAT, chat, configure, grant, revoke, write } from '../support/cast.js';
import { nextEvent, openNode, phasesOf } from '../support/cluster.js';
import { root, visible } from '../support/tenant.js';
import { eventually } from '../support/eventually.js';

const texts = async ({ replica }, filter?) => Promise.all((await replica.query(filter)).records.map((r) => r.text()));

test('a link brings both sides what the other has, and proves it', async () => {
  const [phone, provider] = [await openNode(), await openNode()];
  await phone.replica.write({ data: 'from the phone' });
  await provider.replica.write({ data: 'from the provider' });

  const link = phone.linkTo(provider);
  const phases = phasesOf(link);
  expect(await link.synced()).toEqual({ root: await root(provider.tenant) });
  expect((await texts(phone)).sort()).toEqual(['from the phone', 'from the provider']);
  expect(await visible(provider.tenant)).toEqual(await visible(phone.tenant));
  expect(link.status).toMatchObject({ pulled: 1, pushed: 1, refused: 0, connected: true });
  expect(phases).toEqual(['initial', 'live']);
});

test('live writes arrive unasked, and are not echoed', async () => {
  const [phone, provider] = [await openNode(), await openNode()];
  const link = phone.linkTo(provider);
  await link.synced();

  const theirs = await provider.replica.write({ data: 'down' });
  await phone.replica.write({ data: 'up' });
  await eventually(async () => expect([(await texts(phone)).length, (await texts(provider)).length]).toEqual([2, 2]));
  await link.synced();
  expect(phone.wire.received()).toEqual([theirs.cid]);
  expect(phone.wire.calls('replica.push')).toBe(1);
});

test('large data goes both ways beside the messages', async () => {
  const [phone, provider] = [await openNode(), await openNode()];
  const [up, down] = [randomBytes(700_000), randomBytes(40_000)];
  const ours = await phone.replica.write({ data: up });
  const theirs = await provider.replica.write({ data: down });
  await phone.linkTo(provider).synced();
  expect(up.equals(await (await provider.replica.read(ours.recordId)).bytes())).toBe(true);
  expect(down.equals(await (await phone.replica.read(theirs.recordId)).bytes())).toBe(true);
});

test("a protocol's scope brings its messages, grants and revocations, and nothing else", async () => {
  const [phone, provider] = [await openNode(), await openNode()];
  const other = 'https://example.com/other';
  const scope = { interface: 'Records', method: 'Write' };
  const granted = await grant(alice, 1, bob, { ...scope, protocol: CHAT });
  const wanted = [await configure(alice, 0), await write(alice, 1, 'thread'), granted, await revoke(alice, 2, granted)];
  const unwanted = [
    await configure(alice, 0, { ...chat, protocol: other }),
    await write(alice, 1, 'thread', { protocol: other }),
    await grant(alice, 1, bob, { ...scope, protocol: other }),
  ];
  await provider.tenant.accept([...wanted, ...unwanted]);
  await phone.replica.write({ data: 'stays on the phone' });

  const link = phone.linkTo(provider, { scope: { protocol: CHAT } });
  expect(await link.synced()).toEqual({ root: await root(provider.tenant, CHAT) });
  expect(new Set(phone.wire.received())).toEqual(new Set(wanted.map(({ cid }) => cid)));
  expect(link.status.pushed).toBe(0);
});

test('a subset brings one thread', async () => {
  const [phone, provider] = [await openNode(), await openNode()];
  const threads = [await write(alice, 1, 'thread'), await write(alice, 2, 'thread')];
  const rest = [];
  for (const parent of threads) {
    rest.push(await write(alice, 3, 'thread/member', { parent, recipient: bob.did }));
    rest.push(await write(bob, 4, 'thread/message', { parent, role: 'thread/member' }));
  }
  await provider.tenant.accept([await configure(alice, 0), ...threads, ...rest]);
  const scope = {
    protocol: CHAT,
    contextIdPrefixes: [threads[0].message.contextId],
    protocolPathPrefixes: ['thread/message'],
  };
  const link = phone.linkTo(provider, { scope });
  await link.synced();
  expect(await visible(phone.tenant)).toEqual([threads[0].cid, rest[0].cid, rest[1].cid].sort());
});

test('each node has a stream for each tenant, each epoch is a UUID v4, and a link keeps the tokens of its own remote', async () => {
  const [phone, one, two] = [await openNode(), await openNode(), await openNode()];
  await one.replica.write({ data: 'from the first' });
  await two.replica.write({ data: 'from the second' });
  const links = [phone.linkTo(one), phone.linkTo(two, undefined, 'http://second.test')];
  for (const link of [...links, ...links]) await link.synced();

  const headers = [one.tenant, two.tenant, phone.tenant, await one.host.tenant(bob.did)].map(({ header }) => header);
  expect(new Set(headers.flatMap(({ streamId, epoch }) => [streamId, epoch])).size).toBe(8);
  for (const { epoch } of headers)
    expect(epoch).toMatch(/^[\da-f]{8}-[\da-f]{4}-4[\da-f]{3}-[89ab][\da-f]{3}-[\da-f]{12}$/);
  const streamOf = ({ streamId, epoch }) => ({ contiguousAppliedToken: { streamId, epoch } });
  expect(links.map(({ status }) => status)).toMatchObject(
    [0, 1].map((at) => ({ pull: streamOf(headers[at]), push: streamOf(headers[2]) })),
  );
});

test('stored checkpoints never go back, while both sides write, comparisons run and sockets are cut', async () => {
  const [phone, provider] = [await openNode(), await openNode()];
  const commits = vi.spyOn(phone.tenant, 'commit');
  const link = phone.linkTo(provider);
  for (let round = 0; round < 3; round++) {
    const writing = [phone, provider].map(async ({ replica }, side) => {
      for (let count = 0; count < 10; count++) await replica.write({ data: `${round} ${side} ${count}` });
    });
    await Promise.all([...writing, link.synced(), writing[0].then(() => phone.wire.cut())]);
  }
  await link.synced();
  await link.close();

  const stored = commits.mock.calls.flatMap(([, options]) => options?.rows ?? []).map(([, row]) => JSON.parse(row));
  for (const direction of ['pull', 'push']) {
    const positions = stored.map((record) => Number(record[direction].contiguousAppliedToken?.position ?? 0));
    expect(positions).toEqual(positions.toSorted((a, b) => a - b));
    expect([new Set(positions).size > 2, positions.at(-1) >= 30]).toEqual([true, true]);
  }
});

test('a link tells of its first connection and of each later one, with its scope and checkpoints', async () => {
  const [phone, provider] = [await openNode(), await openNode()];
  const { cid } = await provider.replica.write({ data: 'one' });
  const link = phone.linkTo(provider);
  const [connected, resubscribed] = [nextEvent(link, 'connected'), nextEvent(link, 'resubscribed')];
  await link.synced();
  phone.wire.cut();

  const { scopeId } = link.status;
  expect(await connected).toEqual({ scopeId, pull: {}, push: {} });
  const reached = { contiguousAppliedToken: { position: '1', messageCid: cid } };
  expect(await resubscribed).toMatchObject({ scopeId, pull: reached, push: reached });
});

test('an event that is acked moves no checkpoint while it lacks something', async () => {
  const [phone, provider] = [await openNode(), await openNode()];
  const thread = await write(alice, 1, 'thread');
  await provider.tenant.accept([await configure(alice, 0), thread]);
  const link = phone.linkTo(provider, { scope: { protocol: CHAT } });
  await link.synced();

  const [acks, problem] = [phone.wire.calls('rpc.ack'), nextEvent(link, 'problem')];
  const encryption = encryptedBy('protocolContext');
  await provider.tenant.accept([await write(alice, 2, 'thread/message', { parent: thread, encryption })]);
  await problem;

  await eventually(() => expect(phone.wire.calls('rpc.ack')).toBeGreaterThan(acks));
  expect(link.status.pull).toMatchObject({
    receivedToken: { position: '3' },
    contiguousAppliedToken: { position: '2' },
  });
});

test('a source stores nothing for one more reader', async () => {
  const [first, second, provider] = [await openNode(), await openNode(), await openNode()];
  await provider.replica.write({ data: 'one' });
  const keys = async () =>
    (await provider.host.services.store.scan({ gte: '', lt: '\x7f', limit: 1_000 })).map(([key]) => key);
  await first.linkTo(provider).synced();
  const before = await keys();

  await second.linkTo(provider).synced();

  expect([await texts(second), await keys()]).toEqual([['one'], before]);
});
