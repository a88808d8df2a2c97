import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { ReplicaError } from '../../src/base/error.js';
import { nameFor } from '../../src/link/session.js';
import { Remote } from '../../src/wire/client/remote.js';
import { alice, bob, carol, CHAT, configure, remove, update, write } from '../support/cast.js';
import { file } from '../provider/support.js';
import { root, visible } from '../support/tenant.js';
import { openPhone, openProvider } from './sockets.js';
import { contextOf, conversation, join, MESSAGES, polls, richChat, say } from './stories.js';
import { cids, eventually, heldCids, streamed } from './support.js';

const stateAt = async ({ tenant }, { cid }) => (await tenant.rows.messagesByCid([cid]))[0]?.state.status;

describe('a partial replica', () => {
  test('pushes its own writes with what they depend on, and keeps the rest to itself', async () => {
    const { all } = await conversation();
    const [provider, phone] = [await openProvider(all), await openPhone()];
    const link = phone.linkTo(provider, MESSAGES);
    await link.synced();

    const thread = await phone.replica.write({ protocol: CHAT, protocolPath: 'thread', data: 'new' });
    const under = (protocolPath) =>
      phone.replica.write({ protocol: CHAT, protocolPath, parentContextId: thread.contextId, data: 'hello' });
    await under('thread/messageDraft');
    const message = await under('thread/message');
    await eventually(async () => expect(await stateAt(provider, message)).toBe('live'));
    await link.synced();
    expect(phone.pushed).toEqual([thread.cid, message.cid]);
    expect(await heldCids(provider)).toEqual(cids([...all, thread, message]));
  });

  test.each([
    ['pushed', 0],
    ['pushed', 10],
    ['pulled', 0],
  ])(
    'moves the large data of a %s dependency that the scope no longer needs, after %i failures',
    async (how, failures) => {
      const { version } = await conversation();
      const thread = await file(40_000, alice, { protocol: CHAT, protocolPath: 'thread' });
      const member = await join(alice, 2, thread, bob);
      const [provider, phone] = [await openProvider([version]), await openPhone()];
      const first = phone.linkTo(provider, MESSAGES);
      await first.synced();
      await first.close();

      const [from, to] = how === 'pushed' ? [phone, provider] : [provider, phone];
      await from.tenant.accept([thread, member, await say(bob, 4, thread)]);
      await from.tenant.accept([await remove(alice, 3, member)]);
      const upload = vi.spyOn(Remote.prototype, 'upload');
      onTestFinished(() => upload.mockRestore());
      const cut = new ReplicaError('Unreachable', 'It is cut.', { transient: true });
      for (let left = failures; left > 0; left--) upload.mockRejectedValueOnce(cut);

      const link = phone.linkTo(provider, MESSAGES);
      await eventually(() => link.synced());
      await eventually(async () => expect(await visible(to.tenant)).toEqual(await visible(from.tenant)));
      expect(to.tenant.header.wanted).toBe(0);
    },
  );

  test('that wrote before its first link gives an empty provider the closure', async () => {
    const { all, thread } = await conversation();
    const [provider, phone] = [await openProvider(), await openPhone()];
    await phone.tenant.accept([...all, await join(alice, 3, thread, carol)]);
    await phone.linkTo(provider, MESSAGES).synced();
    expect(await heldCids(provider)).toEqual(cids(all));
  });

  test('is told what voids its write, though the provider has no other use for that', async () => {
    const { version, thread, member, message, all } = await conversation();
    const removal = await remove(alice, 5, member);
    const [provider, phone] = [await openProvider([version, thread, member, removal]), await openPhone()];
    await phone.tenant.accept(all);
    await phone.linkTo(provider, MESSAGES).synced();
    expect(await phone.replica.explain(message.cid)).toMatchObject({ state: 'void', decidedBy: removal.cid });
  });

  test('is told at once what hides a write that the provider keeps as evidence', async () => {
    const { version, thread } = await conversation(richChat({}, { $squash: true }));
    const [message, squash] = [await say(alice, 10, thread), await say(alice, 20, thread, { squash: true })];
    const [provider, phone] = [await openProvider([version, thread, squash]), await openPhone()];
    await phone.linkTo(provider, contextOf(message)).synced();
    await phone.tenant.accept([thread, message]);
    await eventually(async () => expect(await phone.stateOf(message)).toBe('squashed'));
  });

  test('with old copies of what lies outside its scope makes a full one lose nothing', async () => {
    const { all, thread, member } = await conversation();
    const other = await write(alice, 2, 'thread');
    const later = [await update(alice, 20, other), await remove(alice, 21, member), await say(alice, 22, other)];
    const [provider, phone] = [await openProvider([...all, other, ...later]), await openPhone()];
    await phone.tenant.accept([...all, other]);
    const before = [await root(provider.tenant), await visible(provider.tenant)];

    await phone.linkTo(provider, contextOf(thread)).synced();
    const full = await openPhone();
    await full.linkTo(provider).synced();
    await full.linkTo({ url: await phone.serve() }).synced();
    for (const { tenant } of [provider, full]) expect([await root(tenant), await visible(tenant)]).toEqual(before);
  });

  test('that serves another says what it covers', async () => {
    const { all, thread } = await conversation();
    const [provider, phone, watch] = [
      await openProvider([...all, await write(alice, 2, 'thread')]),
      await openPhone(),
      await openPhone(),
    ];
    const upstream = phone.linkTo(provider, contextOf(thread));
    await upstream.synced();
    const link = watch.linkTo({ url: await phone.serve() }, { protocol: CHAT });
    await link.synced();

    const covers = [{ kind: 'subset', ...contextOf(thread) }];
    expect([link.status.remoteCovers, (await phone.replica.status()).covers]).toEqual([covers, covers]);
    expect(upstream.status.remoteCovers).toBeUndefined();
    expect(await heldCids(watch)).toEqual(cids(all));
  });
});

test('a repair pushes nothing for a message that has arrived since the difference was found', async () => {
  const { all, thread } = await conversation();
  const [provider, phone] = [await openProvider(all), await openPhone()];
  const { fetch } = Remote.prototype;
  const overtaken = vi.spyOn(Remote.prototype, 'fetch').mockImplementation(async function* (cids) {
    const lacking = all.filter(({ cid }) => cids.includes(cid));
    await phone.tenant.accept(lacking, { via: nameFor(provider.url) });
    yield* fetch.call(this, cids);
  });
  onTestFinished(() => overtaken.mockRestore());

  await phone.linkTo(provider, contextOf(thread)).synced();
  expect(overtaken).toHaveBeenCalled();
  expect(phone.pushed).toEqual([]);
});

test('live links that overlap push back nothing that one pulled, and are sent back nothing that one pushed', async () => {
  const { all, thread } = await conversation();
  const [provider, phone] = [await openProvider(all), await openPhone()];
  const links = [MESSAGES, contextOf(thread), {}].map((scope) => phone.linkTo(provider, scope));
  const settled = () => Promise.all(links.map((link) => link.synced().then(() => streamed(link, provider))));
  await settled();

  // The reaction is void until its parent comes, and is then served by a sweep.
  const [theirs, ours] = [await say(bob, 20, thread), await say(bob, 22, thread)];
  await provider.tenant.accept([await write(alice, 21, 'thread/message/reaction', { parent: theirs }), theirs]);
  await settled();
  await phone.tenant.accept([ours]);
  await settled();
  expect(new Set(phone.pushed)).toEqual(new Set([ours.cid]));
  expect(phone.received).not.toContain(ours.cid);
});

test('scopes that overlap, widen and narrow fetch no message twice', async () => {
  const { all, thread } = await conversation();
  const other = await write(alice, 2, 'thread');
  const rest = [other, await join(alice, 3, other, bob), await say(bob, 4, other), await join(alice, 3, thread, carol)];
  const provider = await openProvider([...all, ...rest, await configure(alice, 0, polls), await write(alice, 5)]);
  const phone = await openPhone();

  const narrow = { ...MESSAGES, ...contextOf(thread) };
  const scopes = [narrow, contextOf(thread), MESSAGES, narrow, { protocol: CHAT }, contextOf(other), {}, MESSAGES];
  for (const [at, scope] of scopes.entries()) {
    const message = await say(bob, 20 + at, scope === scopes[5] ? other : thread);
    await provider.tenant.accept([message]);
    const link = phone.linkTo(provider, scope);
    await link.synced();
    await streamed(link, provider);
    await link.close();
    expect(await phone.stateOf(message)).toBe('live');
    expect(phone.received.toSorted(), JSON.stringify(scope)).toEqual(await heldCids(phone));
  }
  expect(await heldCids(phone)).toEqual(await heldCids(provider));
  expect(phone.pushed).toEqual([]);
});
