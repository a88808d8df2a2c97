/** The newer rules, and the fold's own, with their outcomes written out. Each story is also run backwards. */
import { describe, expect, test } from 'vitest';
import { explain } from '../../src/replica/query/explain.js';
import { alice, bob, carol, CHAT, chat, configure, remove, update, write } from '../support/cast.js';
import { openTenant } from '../support/tenant.js';

const role = 'thread/member';

/** Each named message's state and status, with the name of the message that decided it. */
async function outcomeOf(story) {
  const names = new Map(Object.entries(story).map(([name, { cid }]) => [cid, name]));
  const outcomes = [];
  for (const items of [Object.values(story), Object.values(story).reverse()]) {
    const tenant = await openTenant();
    for (const item of items) expect((await tenant.accept([item]))[0].outcome).not.toBe('refused');
    const outcome = {};
    for (const [cid, name] of names) {
      const { state, status, decidedBy, code } = await explain(tenant, cid);
      outcome[name] = state === 'live' ? 'live' : `${state} by ${names.get(decidedBy) ?? code} (${status})`;
    }
    outcomes.push(outcome);
  }
  expect(outcomes[1]).toEqual(outcomes[0]);
  return outcomes[0];
}

const withRules = (message, extra = {}) => ({
  ...chat,
  structure: { thread: { member: { $role: true }, message, ...extra } },
});

async function threadUnder(definition) {
  const thread = await write(alice, 1, 'thread');
  const say = (at, options?) => write(alice, at, 'thread/message', { parent: thread, ...options });
  return { start: { protocol: await configure(alice, 0, definition), thread }, thread, say };
}

describe('$squash', () => {
  test('hides older records under its own parent, and voids later updates of them', async () => {
    const { start, say } = await threadUnder(withRules({ $squash: true }));
    const otherThread = await write(alice, 1, 'thread', { text: 'another' });
    const old = await say(2);
    expect(
      await outcomeOf({
        ...start,
        otherThread,
        old,
        elsewhere: await say(2, { parent: otherThread }),
        firstSquash: await say(3, { squash: true }),
        squash: await say(5, { squash: true }),
        edit: await update(alice, 6, old),
        newer: await say(7),
      }),
    ).toMatchObject({
      old: 'squashed by firstSquash (displaced)',
      firstSquash: 'squashed by squash (displaced)',
      edit: 'void by firstSquash (void)',
      elsewhere: 'live',
      squash: 'live',
      newer: 'live',
    });
  });

  test('hides descendants too, and keeps a parent as evidence', async () => {
    const { start, say } = await threadUnder(withRules({ $squash: true, reaction: {} }));
    const old = await say(2);
    const reaction = await write(alice, 3, 'thread/message/reaction', { parent: old });
    expect(await outcomeOf({ ...start, old, reaction, squash: await say(5, { squash: true }) })).toMatchObject({
      old: 'squashed by squash (evidence)',
      reaction: 'squashed by squash (displaced)',
    });
  });

  test('at the direct door, needs the directive and an initial write, and stops older writes with 409', async () => {
    const { start, say, thread } = await threadUnder(withRules({ $squash: true }));
    const tenant = await openTenant();
    await tenant.accept([...Object.values(start), await say(5, { squash: true })]);
    const refusalOf = async (item) => (await tenant.submit(await item)).refusal;
    for (const at of [4, 5]) {
      expect(await refusalOf(say(at, { text: 'late' }))).toMatchObject({
        status: 409,
        code: 'ProtocolAuthorizationSquashBackstop',
      });
    }
    expect(await refusalOf(write(alice, 6, role, { parent: thread, recipient: bob.did, squash: true }))).toMatchObject({
      status: 400,
      code: 'ProtocolAuthorizationSquashNotEnabled',
    });
  });

  test('takes the verb squash or create', async () => {
    const { start, thread } = await threadUnder(
      withRules({ $squash: true, $actions: [{ who: 'anyone', can: ['squash'] }] }),
    );
    const byBob = (at, squash) => write(bob, at, 'thread/message', { parent: thread, squash });
    expect(await outcomeOf({ ...start, squash: await byBob(2, true), plain: await byBob(3, false) })).toMatchObject({
      squash: 'live',
      plain: 'void by protocol (void)',
    });
  });
});

describe('$recordLimit', () => {
  test('reject gives the slots to the earliest, and a delete frees one', async () => {
    const { start, say } = await threadUnder(withRules({ $recordLimit: { max: 2, strategy: 'reject' } }));
    const first = await say(2);
    const story = {
      first,
      second: await say(3),
      third: await say(4),
      gone: await remove(alice, 5, first),
      fourth: await say(6),
    };
    expect(await outcomeOf({ ...start, ...story })).toMatchObject({
      second: 'live',
      third: 'void by second (void)',
      fourth: 'live',
    });
  });

  test('purgeOldest goes by dateCreated, not by the last update', async () => {
    const { start, say } = await threadUnder(withRules({ $recordLimit: { max: 2, strategy: 'purgeOldest' } }));
    const first = await say(2);
    const story = { first, second: await say(3), edit: await update(alice, 4, first), third: await say(5) };
    expect(await outcomeOf({ ...start, ...story })).toMatchObject({
      first: 'purged by third (evidence)',
      edit: 'purged by third (displaced)',
      second: 'live',
      third: 'live',
    });
  });

  test('that a later version adds counts the records that are there', async () => {
    const { start, say } = await threadUnder(withRules({}));
    const limited = await configure(alice, 4, withRules({ $recordLimit: { max: 1, strategy: 'purgeOldest' } }));
    expect(
      await outcomeOf({ ...start, first: await say(2), second: await say(3), limited, third: await say(5) }),
    ).toMatchObject({
      protocol: 'superseded by limited (evidence)',
      first: 'purged by third (evidence)',
      second: 'purged by third (evidence)',
      third: 'live',
    });
  });
});

test('$immutable forbids updates, but not deletes', async () => {
  const { start, say } = await threadUnder(withRules({ $immutable: true, $delivery: 'relay' }));
  const [kept, dropped] = [await say(2), await say(3)];
  const story = { kept, dropped, edit: await update(alice, 4, kept), gone: await remove(alice, 4, dropped) };
  expect(await outcomeOf({ ...start, ...story })).toMatchObject({
    kept: 'live',
    edit: 'void by protocol (void)',
    dropped: 'deleted by gone (evidence)',
  });
});

test('a composed protocol hangs its records under those of another, and uses its roles and authors', async () => {
  const NOTES = 'https://example.com/notes';
  const notes = {
    protocol: NOTES,
    published: true,
    uses: { chat: CHAT },
    types: { note: {} },
    structure: {
      thread: {
        $ref: 'chat:thread',
        note: {
          $actions: [
            { role: `chat:${role}`, can: ['create'] },
            { who: 'recipient', of: 'chat:thread', can: ['create'] },
          ],
        },
      },
    },
  };
  const thread = await write(alice, 1, 'thread', { recipient: carol.did });
  const member = await write(alice, 2, role, { parent: thread, recipient: bob.did });
  const note = (who, at, options?) => write(who, at, 'thread/note', { protocol: NOTES, parent: thread, ...options });
  const story = {
    chat: await configure(alice, 0),
    notes: await configure(alice, 0, notes),
    thread,
    member,
    byRole: await note(bob, 3, { role: `chat:${role}` }),
    byRecipient: await note(carol, 3),
    byNobody: await note(bob, 3.5),
    atTheRef: await write(alice, 3, 'thread', { protocol: NOTES }),
    removal: await remove(alice, 4, member),
    tooLate: await note(bob, 5, { role: `chat:${role}` }),
  };
  expect(await outcomeOf(story)).toMatchObject({
    byRole: 'live',
    byRecipient: 'live',
    byNobody: 'void by notes (void)',
    atTheRef: 'void by notes (void)',
    tooLate: 'void by removal (void)',
  });
  expect((await outcomeOf({ ...story, prune: await remove(alice, 6, thread, { prune: true }) })).byRole).toBe(
    'pruned by prune (displaced)',
  );

  const empty = await openTenant();
  expect((await empty.submit(story.notes)).refusal.code).toBe('ProtocolsConfigureComposedProtocolNotInstalled');
});

describe('a skewed clock', () => {
  test('puts a message right after its protocol, its parent or its initial write', async () => {
    const thread = await write(alice, 50, 'thread');
    const [early, doomed] = [
      await write(alice, 20, 'thread/message', { parent: thread }),
      await write(alice, 21, 'thread/message', { parent: thread }),
    ];
    const story = {
      protocol: await configure(alice, 100),
      thread,
      early,
      doomed,
      gone: await remove(alice, 5, doomed),
      stale: await update(alice, 6, early),
    };
    expect(await outcomeOf(story)).toMatchObject({
      thread: 'live',
      early: 'live',
      doomed: 'deleted by gone (evidence)',
      stale: 'superseded by early (displaced)',
    });
  });

  test('is forgiven five minutes before a first role, and nothing before a later one', async () => {
    const { start, thread } = await threadUnder(chat);
    const say = (at) => write(bob, at, 'thread/message', { parent: thread, role });
    const join = (at) => write(alice, at, role, { parent: thread, recipient: bob.did });
    const joined = await join(10);
    const story = {
      tooEarly: await say(4.99),
      justInTime: await say(5),
      joined,
      removal: await remove(alice, 20, joined),
    };
    expect(
      await outcomeOf({ ...start, ...story, whileOut: await say(29), back: await join(30), after: await say(31) }),
    ).toMatchObject({
      tooEarly: 'waiting by ProtocolAuthorizationMatchingRoleRecordNotFound (void)',
      justInTime: 'live',
      whileOut: 'void by removal (void)',
      after: 'live',
    });
  });

  test('does not let two outsiders admit each other', async () => {
    const { start, thread } = await threadUnder(chat);
    const admit = (who, at, guest) => write(who, at, role, { parent: thread, role, recipient: guest.did });
    const story = {
      first: await admit(alice, 5, bob),
      bobAdds: await admit(bob, 3, carol),
      carolAdds: await admit(carol, 4, bob),
    };
    expect(await outcomeOf({ ...start, ...story })).toMatchObject({
      bobAdds: 'live',
      carolAdds: 'duplicate by first (evidence)',
    });

    // A late version makes the one real invitation too small.
    const strict = structuredClone(chat);
    strict.structure.thread.member.$size = { min: 1, max: 1 };
    const tiny = { text: 'x', parent: thread, role };
    const circle = {
      first: story.first,
      bobAdds: await write(bob, 3, role, { ...tiny, recipient: carol.did }),
      carolAdds: await write(carol, 4, role, { ...tiny, recipient: bob.did }),
      strict: await configure(alice, 2, strict),
    };
    const outcome = await outcomeOf({ ...start, ...circle });
    expect([outcome.first, outcome.bobAdds, outcome.carolAdds].map((each) => each.endsWith('(void)'))).toEqual([
      true,
      true,
      true,
    ]);
  });
});

test('deleting any copy of a role ends all, and a prune may follow a delete', async () => {
  const { start, thread } = await threadUnder(chat);
  const join = (at) => write(alice, at, role, { parent: thread, recipient: bob.did });
  const [original, copy] = [await join(2), await join(3)];
  const story = {
    original,
    copy,
    removal: await remove(alice, 4, copy),
    after: await write(bob, 5, 'thread/message', { parent: thread, role }),
  };
  const ending = {
    gone: await remove(alice, 6, thread),
    prune: await remove(alice, 7, thread, { prune: true }),
    again: await remove(alice, 8, thread, { prune: true }),
  };
  expect(await outcomeOf({ ...start, ...story, ...ending })).toMatchObject({
    original: 'deleted by removal (evidence)',
    after: 'void by removal (void)',
    prune: 'deleted by gone (evidence)',
    again: 'void by prune (void)',
  });
});

test('explain knows nothing of what never came, and lists what was forged', async () => {
  const tenant = await openTenant();
  const forged = await write({ name: 'bob', signer: { ...alice.signer, sign: bob.signer.sign } }, 1);
  expect(await explain(tenant, forged.cid)).toMatchObject({ state: 'never-replicated' });
  await tenant.accept([forged]);
  expect(await explain(tenant, forged.cid)).toMatchObject({
    state: 'refused',
    code: 'GeneralJwsVerifierInvalidSignature',
  });

  const orphan = await write(alice, 2, 'thread');
  await tenant.accept([orphan]);
  expect(await explain(tenant, orphan.message.recordId)).toMatchObject({
    state: 'waiting',
    missing: { kind: 'protocol', id: CHAT },
  });
});
