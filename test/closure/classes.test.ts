import { describe, expect, test } from 'vitest';
import { PERMISSIONS_PROTOCOL } from '../../src/message/permissions.js';
import { alice, bob, carol, carried, CHAT, configure, grant, remove, revoke, update, write } from '../support/cast.js';
import { openPhone, openProvider } from './sockets.js';
import { ask, contextOf, conversation, join, MESSAGES, POLLS, polls, richChat, say } from './stories.js';
import { cids, eventually, heldCids, streamed } from './support.js';

const WRITE = { interface: 'Records', method: 'Write', protocol: CHAT };
const LAST_TWO = { $recordLimit: { max: 2, strategy: 'purgeOldest' } };

async function synced(items, scope) {
  const [provider, phone] = [await openProvider(items), await openPhone()];
  const link = phone.linkTo(provider, scope);
  await link.synced();
  return { provider, phone, link };
}

/** A fresh replica of the scope gets `wanted`, each once, and none of `others`. */
async function expectClosure(scope, wanted, others) {
  const { phone } = await synced([...wanted, ...others], scope);
  expect(phone.received.sort()).toEqual(cids(wanted));
  return phone;
}

describe('a scope brings', () => {
  test('every version of its protocol, and no other protocol', async () => {
    const { all } = await conversation();
    const newer = await configure(alice, 20, richChat({ $size: { max: 99 } }));
    await expectClosure(MESSAGES, [...all, newer], [await configure(alice, 0, polls)]);
  });

  test('its ancestors whole, and not their other children', async () => {
    const { all, thread, message } = await conversation();
    const reaction = await write(alice, 11, 'thread/message/reaction', { parent: message });
    const [older, newer] = [await update(alice, 12, thread), await update(alice, 13, thread)];
    const scope = { protocol: CHAT, protocolPathPrefixes: ['thread/message/reaction'] };
    await expectClosure(scope, [...all, reaction, newer], [older, await say(bob, 11, thread)]);
  });

  test('whole segments of a path, and a delete by where its record is', async () => {
    const { all, thread, message } = await conversation();
    const draft = await write(alice, 11, 'thread/messageDraft', { parent: thread });
    const others = [draft, await remove(alice, 12, draft)];
    const phone = await expectClosure(MESSAGES, [...all, await remove(alice, 12, message)], others);
    expect([await phone.stateOf(message), await phone.stateOf(draft)]).toEqual(['deleted', 'never-replicated']);
  });

  test('the roles that its authors used, the roles of those who gave them, and no other', async () => {
    const { version, thread, member } = await conversation();
    const wanted = [version, thread, member, await join(bob, 3, thread, carol), await say(carol, 4, thread)];
    await expectClosure(MESSAGES, wanted, [await join(alice, 3, thread, alice)]);
  });

  test('the delete of a second copy of a role that it shows', async () => {
    const { version, thread, member } = await conversation();
    const copy = await join(alice, 3, thread, bob);
    const phone = await expectClosure(
      contextOf(member),
      [version, thread, member, copy, await remove(alice, 4, copy)],
      [],
    );
    expect(await phone.stateOf(member)).toBe('deleted');
  });

  test.each(['named', 'delegated'])('a %s grant with its revocation, which voids only what follows it', async (how) => {
    const { version, thread } = await conversation();
    const granted = await grant(alice, 2, carol, WRITE, { delegated: true });
    const authority = how === 'named' ? { grantId: granted.message.recordId } : { delegatedGrant: carried(granted) };
    const [before, after] = await Promise.all(
      [3, 5].map((at) => say(carol, at, thread, { role: undefined, ...authority })),
    );
    const wanted = [version, thread, granted, before, await revoke(alice, 4, granted)];
    const phone = await expectClosure(MESSAGES, wanted, [after, await grant(alice, 2, bob, WRITE)]);
    expect(await phone.stateOf(before)).toBe('live');
    expect(await phone.tenant.accept([after])).toMatchObject([{ refusal: { code: 'GrantAuthorizationGrantRevoked' } }]);
  });

  test('no chain of grants, since one that a delegate signs authorizes nothing', async () => {
    const { version, thread } = await conversation();
    const mayGrant = await grant(alice, 2, bob, { ...WRITE, protocol: PERMISSIONS_PROTOCOL }, { delegated: true });
    const granted = await grant(bob, 3, carol, WRITE, { delegatedGrant: carried(mayGrant) });
    const message = await say(carol, 4, thread, { role: undefined, grantId: granted.message.recordId });
    const { provider, phone } = await synced([version, thread, mayGrant, granted], MESSAGES);
    expect(await provider.tenant.accept([message])).toMatchObject([
      { refusal: { code: 'GrantAuthorizationNotGrantedForTenant' } },
    ]);
    expect(phone.received).toEqual([version.cid]);
  });

  test('the squash that hides its ancestor', async () => {
    const { all, thread, message } = await conversation(richChat({ $squash: true }));
    const squash = await write(alice, 20, 'thread', { squash: true });
    const phone = await expectClosure(contextOf(thread), [...all, squash], [await write(alice, 21, 'thread')]);
    expect(await phone.replica.explain(message.cid)).toMatchObject({ state: 'squashed', decidedBy: squash.cid });
    expect((await phone.replica.query(contextFilter(thread))).records).toEqual([]);
  });

  test('the siblings that explain why a limit purged it', async () => {
    const { all, thread, message } = await conversation(richChat({}, LAST_TWO));
    const newer = [await say(alice, 11, thread), await say(alice, 12, thread)];
    const elsewhere = await write(alice, 1.5, 'thread');
    const phone = await expectClosure(
      contextOf(message),
      [...all, ...newer],
      [elsewhere, await say(alice, 11, elsewhere)],
    );
    expect(await phone.replica.explain(message.cid)).toMatchObject({ state: 'purged', decidedBy: newer[1].cid });
  });

  test('the definition, parent and role that it takes from another protocol', async () => {
    const { version, thread, member, message } = await conversation();
    const poll = await ask(bob, 11, thread);
    const wanted = [version, thread, member, await configure(alice, 0, polls), poll];
    const phone = await expectClosure({ protocol: POLLS }, wanted, [message, await join(alice, 3, thread, carol)]);
    expect(await phone.stateOf(poll)).toBe('live');
  });
});

const contextFilter = ({ message }) => ({ protocol: CHAT, contextId: message.contextId });

describe("a live link's stream brings, with no repair,", () => {
  // Each is dated before the message, or hides it. The scope is that one message.
  const changes = {
    'a removed role': [richChat(), 'void', ({ member }) => [remove(alice, 5, member)]],
    'a new protocol version': [richChat(), 'void', () => [configure(alice, 5, richChat({}, { $actions: undefined }))]],
    'a version that adds a squash, and the squash': [
      richChat(),
      'squashed',
      () => [configure(alice, 15, richChat({ $squash: true })), write(alice, 20, 'thread', { squash: true })],
    ],
    'a squash': [
      richChat({}, { $squash: true }),
      'squashed',
      ({ thread }) => [say(alice, 20, thread, { squash: true })],
    ],
    'a purge': [richChat({}, LAST_TWO), 'purged', ({ thread }) => [say(alice, 11, thread), say(alice, 12, thread)]],
    'a pruned ancestor': [richChat(), 'pruned', ({ thread }) => [remove(alice, 20, thread, { prune: true })]],
  };

  async function expectStreamed({ provider, phone, link }, items, message, state) {
    expect(await phone.stateOf(message)).toBe('live');
    const calls = () => ['fetch', 'closure'].map(phone.calls);
    const before = calls();
    await provider.tenant.accept(items);
    await streamed(link, provider);
    expect(await phone.stateOf(message)).toBe(state);
    expect(calls()).toEqual(before);
  }

  test.each(Object.entries(changes))('%s', async (_, [definition, state, change]) => {
    const story = await conversation(definition);
    const nodes = await synced(story.all, contextOf(story.message));
    await expectStreamed(nodes, await Promise.all(change(story)), story.message, state);
  });

  test('a version with a new limit, and the link asks at once for the siblings that now count', async () => {
    const { all, thread, message } = await conversation();
    const sibling = await say(alice, 9, thread);
    const { provider, phone } = await synced([...all, sibling], contextOf(message));
    await provider.tenant.accept([await configure(alice, 20, richChat({}, LAST_TWO))]);
    await eventually(async () => expect(await phone.stateOf(sibling)).toBe('live'));
  });

  test('a revocation', async () => {
    const { version, thread } = await conversation();
    const granted = await grant(alice, 2, carol, WRITE);
    const message = await say(carol, 10, thread, { role: undefined, grantId: granted.message.recordId });
    const nodes = await synced([version, thread, granted, message], MESSAGES);
    await expectStreamed(nodes, [await revoke(alice, 5, granted)], message, 'void');
  });

  test('the removal of a role that its own write used', async () => {
    const { version, thread, member, message } = await conversation();
    const nodes = await synced([version, thread, member], MESSAGES);
    await nodes.phone.tenant.accept([thread, member, message]);
    await nodes.link.synced();
    await expectStreamed(nodes, [await remove(alice, 5, member)], message, 'void');
  });

  test('each dependency with the first message that needs it, and not again after a reconnect', async () => {
    const { all, thread } = await conversation();
    const invitation = await join(bob, 3, thread, carol);
    const { provider, phone, link } = await synced([...all, invitation], MESSAGES);
    const later = [await say(carol, 11, thread), await say(carol, 12, thread), await say(bob, 13, thread)];
    for (const message of later) {
      await provider.tenant.accept([message]);
      await streamed(link, provider);
      await link.pause();
      await link.resume();
    }
    await link.synced();
    expect(phone.received.slice(all.length)).toEqual([invitation, ...later].map(({ cid }) => cid));
    expect(await heldCids(phone)).toEqual(cids([...all, invitation, ...later]));
    expect(phone.calls('closure')).toBe(0);
  });
});
