import { describe, expect, test } from 'vitest';
import { alice, bob, carol, CHAT, configure, grant, remove, revoke, update, write } from '../support/cast.js';
import { nextEvent } from '../support/cluster.js';
import { openPhone, openProvider } from './sockets.js';
import { ask, contextOf, conversation, invitations, MEMBER, MESSAGES, POLLS, polls, richChat, say } from './stories.js';
import { contextKey, encryptedBy, keyDelivery } from './support.js';

const idOf = ({ message }) => message.recordId;
const roleOf = (thread, { did }) => `${CHAT} ${MEMBER} ${thread.message.contextId} ${did}`;

async function byGrant() {
  const { version, thread } = await conversation();
  const granted = await grant(alice, 2, carol, { interface: 'Records', method: 'Write', protocol: CHAT });
  const root = await say(carol, 10, thread, { role: undefined, grantId: idOf(granted) });
  return { items: [version, thread, granted, root], root, granted };
}

// An honest provider serves nothing without its dependencies, so in these it leaves one out.
const WITHHELD = {
  'ClosureProtocolMetadataMissing protocol': async ({ all, version, message }) => [all, message, version, CHAT],
  'ClosureInitialWriteMissing ancestry': async ({ all, message }) => {
    const edit = await update(alice, 11, message);
    return [[...all, edit], edit, message, idOf(message)];
  },
  'ClosureParentChainMissing ancestry': async ({ all, thread, message }) => [all, message, thread, idOf(thread)],
  'ClosureContextChainMissing ancestry': async ({ all, thread, message }) => {
    const reaction = await write(alice, 11, 'thread/message/reaction', { parent: message });
    return [[...all, reaction], reaction, thread, idOf(thread)];
  },
  'ClosureGrantMissing authorization, for a grant': async () => {
    const { items, root, granted } = await byGrant();
    return [items, root, granted, idOf(granted)];
  },
  'ClosureGrantMissing authorization, for a role': async (story) => [
    story.all,
    story.message,
    story.member,
    roleOf(story.thread, bob),
  ],
  'ClosureEncryptionDependencyMissing encryption': async ({ all, thread }) => {
    const secret = await say(bob, 11, thread, { encryption: encryptedBy('protocolContext') });
    const key = await contextKey(3, thread, bob);
    return [[...all, await keyDelivery(), key, secret], secret, key, idOf(thread)];
  },
  'ClosureCrossProtocolReferenceMissing composition, for a parent': async ({ all, thread }) => {
    const poll = await ask(bob, 11, thread);
    return [[...all, await configure(alice, 0, polls), poll], poll, thread, idOf(thread), { protocol: POLLS }];
  },
  'ClosureCrossProtocolReferenceMissing composition, for a role': async ({ all, thread, member }) => {
    const poll = await ask(bob, 11, thread);
    return [[...all, await configure(alice, 0, polls), poll], poll, member, roleOf(thread, bob), { protocol: POLLS }];
  },
};

// These decide against a message that the phone already shows.
const OVERTURNED = {
  'ClosureGrantRevocationMissing authorization, for a grant': async () => {
    const { items, root, granted } = await byGrant();
    return [items, root, await revoke(alice, 5, granted)];
  },
  'ClosureGrantRevocationMissing authorization, for a role': async () => {
    const { all, message, member } = await conversation();
    return [all, message, await remove(alice, 5, member)];
  },
  'ClosureProtocolMetadataMissing protocol, for a new version': async () => {
    const { all, message } = await conversation();
    return [all, message, await configure(alice, 5, richChat({}, { $actions: undefined }))];
  },
  'ClosureVisibilityFloorMissing visibility': async () => {
    const { all, thread } = await conversation(richChat({ messageDraft: {} }, { $squash: true, reaction: undefined }));
    const root = await say(alice, 11, thread);
    return [[...all, root], root, await say(alice, 20, thread, { squash: true })];
  },
};

const failureIn = (title, root, missing) => {
  const [code, dependencyClass] = title.split(/,? /);
  return { code, class: dependencyClass, root: root.cid, missing, cause: expect.stringContaining(root.cid) };
};

function watch(link) {
  const events = [];
  link.on('closure', (failure) => events.push(failure));
  return events;
}

async function expectShown(phone, link, events, failure) {
  await expect(link.synced()).rejects.toMatchObject({ code: expect.stringMatching(/^Closure/) });
  expect(link.status.state).toBe('repairing');
  expect(events.filter(({ root }) => root === failure.root)).toEqual([failure]);
  expect((await phone.replica.status()).links[0].closureFailures).toContainEqual(failure);
  expect((await phone.replica.explain(failure.root)).closure).toEqual(failure);
}

/** Nobody calls `synced()`. */
async function expectRecovery(phone, link, root, state) {
  phone.withheld.clear();
  await nextEvent(link, 'synced');
  expect(link.status.closureFailures).toBeUndefined();
  expect(await phone.replica.explain(root.cid)).toMatchObject({ state });
  expect(await phone.replica.explain(root.cid)).not.toHaveProperty('closure');
}

describe.each(['the first sync', 'a live link'])(
  '%s names what is missing, and recovers once it can be had',
  (when) => {
    test.each(Object.entries(WITHHELD))('%s', async (title, arrange) => {
      const [items, root, withheld, missing, scope = MESSAGES] = await arrange(await conversation());
      const isLive = when === 'a live link';
      const [provider, phone] = [await openProvider(isLive ? [] : items), await openPhone()];
      phone.withheld.add(withheld.cid);
      const link = phone.linkTo(provider, scope);
      const events = watch(link);
      if (isLive) await link.synced().then(() => provider.tenant.accept(items));

      await expectShown(phone, link, events, failureIn(title, root, missing));
      const blockedAt = (await provider.tenant.log.read(0, 100)).find(({ cid }) => cid === root.cid).position;
      expect(Number(link.status.pull.contiguousAppliedToken?.position ?? 0)).toBeLessThan(blockedAt);
      await expectRecovery(phone, link, root, 'live');
      expect(link.status.pull.contiguousAppliedToken.position).toBe(String(provider.tenant.log.position));
    });
  },
);

describe('a link names what has decided against a message that it still shows', () => {
  test.each(Object.entries(OVERTURNED))('%s', async (title, arrange) => {
    const [items, root, decider] = await arrange();
    const [provider, phone] = [await openProvider(items), await openPhone()];
    const link = phone.linkTo(provider, contextOf(root));
    const events = watch(link);
    await link.synced();
    phone.withheld.add(decider.cid);
    await provider.tenant.accept([decider]);

    await expectShown(phone, link, events, failureIn(title, root, decider.cid));
    await expectRecovery(phone, link, root, title.includes('Floor') ? 'squashed' : 'void');
  });
});

test('ClosureDependencyForbidden names a dependency that the grants do not cover', async () => {
  const { all, thread } = await conversation();
  const poll = await ask(bob, 11, thread);
  const mayRead = await grant(alice, 2, carol, { interface: 'Messages', method: 'Read', protocol: POLLS });
  const provider = await openProvider([...all, await configure(alice, 0, polls), poll, mayRead]);
  const phone = await openPhone({ who: carol });
  const link = phone.linkTo(provider, { protocol: POLLS }, [mayRead]);

  await expectShown(phone, link, watch(link), failureIn('ClosureDependencyForbidden composition', poll, idOf(thread)));
  expect(all.filter(({ cid }) => phone.frames.join().includes(cid))).toEqual([]);
});

test('ClosureDependencyForbidden names a used protocol that the grants do not cover, until one does', async () => {
  const [version, composed] = [await configure(alice, 0, richChat()), await configure(alice, 0, polls)];
  const [readsPolls, readsChat] = await Promise.all(
    [POLLS, CHAT].map((protocol) => grant(alice, 2, carol, { interface: 'Messages', method: 'Read', protocol })),
  );
  const provider = await openProvider([version, composed, readsPolls, readsChat]);
  const phone = await openPhone({ who: carol });
  const link = phone.linkTo(provider, { protocol: POLLS }, [readsPolls]);

  await expectShown(phone, link, watch(link), failureIn('ClosureDependencyForbidden composition', composed, CHAT));
  expect(phone.frames.join()).not.toContain(version.cid);
  await phone.linkTo(provider, { protocol: POLLS }, [readsPolls, readsChat]).synced();
  expect(await phone.stateOf(version)).toBe('live');
});

describe('a chain of invitations', () => {
  test('of 32 hops is closed', async () => {
    const { all, message } = await invitations(32);
    const [provider, phone] = [await openProvider(all), await openPhone()];
    await phone.linkTo(provider, MESSAGES).synced();
    expect(await phone.stateOf(message)).toBe('live');
  });

  test.each(['the first sync', 'a live link'])('of 33 is ClosureDepthExceeded in %s', async (when) => {
    const { all, thread, guests, message } = await invitations(33);
    const [provider, phone] = [
      await openProvider(all.slice(0, when === 'a live link' ? -1 : undefined)),
      await openPhone(),
    ];
    const link = phone.linkTo(provider, MESSAGES);
    const events = watch(link);
    if (when === 'a live link') await link.synced().then(() => provider.tenant.accept([message]));
    await expectShown(
      phone,
      link,
      events,
      failureIn('ClosureDepthExceeded authorization', message, roleOf(thread, guests[0])),
    );
    expect(Number(link.status.pull.contiguousAppliedToken?.position ?? 0)).toBeLessThan(all.length);

    // Hops count from the nearest message in the scope.
    await provider.tenant.accept([await say(guests[10], 101, thread)]);
    await expectRecovery(phone, link, message, 'live');
  });
});
