import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join as joinPath } from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { block, checkpointBehind, isOpen, NO_BARRIER, unblock, releaseUpTo } from '../../src/link/stream/checkpoint.js';
import { Remote } from '../../src/wire/client/remote.js';
import { alice, bob, carol, person, write } from '../support/cast.js';
import { nextEvent, phasesOf } from '../support/cluster.js';
import { openPhone, openProvider } from './sockets.js';
import { conversation, join, MESSAGES, say } from './stories.js';
import { contextKey, encryptedBy, eventually, keyDelivery, manualClock, streamed } from './support.js';

const times = (count, make) => Promise.all(Array.from({ length: count }, (_, at) => make(at)));
const positionOf = (token) => Number(token?.position ?? 0);
const checkpointOf = (link) => positionOf(link.status.pull.contiguousAppliedToken);
const pendingOf = (link) => link.status.pull.pendingTokens?.map(({ messageCid }) => messageCid) ?? [];

const received = (link, { tenant }) =>
  eventually(() => expect(positionOf(link.status.pull.receivedToken)).toBe(tenant.log.position));

/** A live link to a provider that leaves out Carol's role. */
async function withoutCarol(options?) {
  const { all, thread } = await conversation();
  const role = await join(alice, 3, thread, carol);
  const [provider, phone] = [await openProvider([...all, role]), await openPhone(options)];
  phone.withheld.add(role.cid);
  const link = phone.linkTo(provider, MESSAGES);
  await link.synced();
  return { provider, phone, link, thread, start: provider.tenant.log.position };
}

test('a checkpoint is never past a blocked event, whatever is blocked, freed and vouched for', () => {
  const token = (at) => (at ? { streamId: 's', epoch: 'e', position: String(at), messageCid: `m${at}` } : undefined);
  const steps = fc.array(fc.tuple(fc.constantFrom('block', 'pass', 'free', 'vouch'), fc.nat(80)), { maxLength: 30 });
  fc.assert(
    fc.property(steps, (plan) => {
      let [gate, applied, blocked] = [NO_BARRIER, 0, []];
      for (const [step, count] of plan) {
        for (let n = 0; step === 'block' && n < count; n++) {
          gate = block(gate, token(applied + 1), token(applied));
          blocked.push(++applied);
        }
        if (step === 'pass') applied += count;
        if (step === 'free') {
          blocked = blocked.filter((at) => at % 3 !== count % 3);
          gate = unblock(gate, (cid) => blocked.includes(Number(cid.slice(1))));
        }
        const upTo = Math.max(0, applied - count);
        if (step === 'vouch') [gate, blocked] = [releaseUpTo(gate, token(upTo)), blocked.filter((at) => at > upTo)];

        const pending = gate.pending.map((each) => positionOf(each.token));
        expect(pending).toEqual(blocked.filter((at) => pending.includes(at)));
        expect(pending.length).toBeLessThanOrEqual(100);
        const [checkpoint, limit] = [
          positionOf(checkpointBehind(gate, token(applied), undefined).contiguousAppliedToken),
          (blocked[0] ?? applied + 1) - 1,
        ];
        if (gate.unverified) expect(checkpoint).toBeLessThanOrEqual(limit);
        else expect(checkpoint).toBe(limit);
      }
      expect(isOpen(releaseUpTo(gate, token(applied)))).toBe(true);
    }),
  );
});

test('blocked events hold the checkpoint, in the order of the log, while others arrive', async () => {
  const { provider, phone, link, thread, start } = await withoutCarol();
  const messages = await times(12, (at) => say(at % 3 === 1 ? carol : bob, 20 + at, thread));
  for (const message of messages) await provider.tenant.accept([message]);

  const blocked = messages.filter((_, at) => at % 3 === 1);
  await eventually(() => expect(pendingOf(link)).toEqual(blocked.map(({ cid }) => cid)));
  await received(link, provider);
  expect([link.status.state, checkpointOf(link)]).toEqual(['repairing', start + 1]);
  expect(await Promise.all(messages.map(phone.stateOf))).toEqual(
    messages.map((m) => (blocked.includes(m) ? 'waiting' : 'live')),
  );

  phone.withheld.clear();
  await nextEvent(link, 'state', ({ to }) => to === 'live');
  expect([pendingOf(link), checkpointOf(link)]).toEqual([[], start + 12]);
});

test('roots that are older than a blocked event do not vouch for it', async () => {
  const { provider, phone, link: first, thread, start } = await withoutCarol();
  await first.close();
  const message = await say(carol, 20, thread);
  const { roots } = Remote.prototype;
  const late = vi.spyOn(Remote.prototype, 'roots').mockImplementationOnce(async function (options) {
    const answer = await roots.call(this, options);
    await eventually(() => expect(link.status.state).toBe('live'));
    await provider.tenant.accept([message]);
    await eventually(() => expect(pendingOf(link)).toEqual([message.cid]));
    return answer;
  });
  onTestFinished(() => late.mockRestore());

  const link = phone.linkTo(provider, MESSAGES);
  await expect(link.synced()).rejects.toMatchObject({ code: 'ClosureGrantMissing' });
  expect([pendingOf(link), checkpointOf(link)]).toEqual([[message.cid], start]);
});

test('past 100 blocked events the link repairs, and lists no more', async () => {
  const { provider, phone, link, thread, start } = await withoutCarol({ clock: manualClock() });
  const phases = phasesOf(link);
  const messages = await times(130, (at) => say(carol, 20 + at, thread));
  await provider.tenant.accept(messages);
  await expect(link.synced()).rejects.toMatchObject({ code: 'ClosureGrantMissing' });
  expect(pendingOf(link)).toEqual(messages.slice(0, 100).map(({ cid }) => cid));
  expect([phases, checkpointOf(link)]).toEqual([['live', 'repairing'], start]);

  phone.withheld.clear();
  await link.synced();
  expect([pendingOf(link), checkpointOf(link)]).toEqual([[], start + 130]);
  expect(await phone.stateOf(messages.at(-1))).toBe('live');
});

test.each(
  [
    ['its role', carol, undefined, 'live link'],
    ['its key', bob, encryptedBy('protocolContext'), 'live link'],
    ['its key', bob, encryptedBy('protocolContext'), 'first sync'],
  ].map(([what, who, encryption, when]) => ({ what, who, encryption, when })),
)(
  'an event that lacks $what in a $when still holds the checkpoint after a restart',
  async ({ who, encryption, when }) => {
    const location = await mkdtemp(joinPath(tmpdir(), 'gate-'));
    onTestFinished(() => rm(location, { recursive: true, force: true }));
    const { all, thread } = await conversation();
    const [role, blocked] = [await join(alice, 3, thread, carol), await say(who, 20, thread, { encryption })];
    const provider = await openProvider([
      ...all,
      role,
      await keyDelivery(),
      ...(when === 'first sync' ? [blocked] : []),
    ]);
    const start = when === 'first sync' ? 0 : provider.tenant.log.position;
    const open = async () => {
      const phone = await openPhone({ location });
      phone.withheld.add(role.cid);
      return { phone, link: phone.linkTo(provider, MESSAGES) };
    };

    let { phone, link } = await open();
    if (when === 'live link') await link.synced();
    for (const at of [21, 22]) {
      await provider.tenant.accept([blocked, await say(bob, at, thread)]);
      await expect(link.synced()).rejects.toMatchObject({ code: expect.stringMatching(/^Closure/) });
      expect(checkpointOf(link)).toBe(start);
      await phone.replica.close();
      ({ phone, link } = await open());
    }

    phone.withheld.clear();
    await provider.tenant.accept([await contextKey(23, thread, bob)]);
    await streamed(link, provider);
    expect(await phone.stateOf(blocked)).toBe('live');
  },
);

test.each(['a live link', 'the first sync'])(
  'a message that %s can never close backs it off, stops no other, and is freed by its dependency alone',
  async (when) => {
    const { all, thread } = await conversation();
    const secret = await say(bob, 11, thread, { encryption: encryptedBy('protocolContext') });
    const clock = manualClock();
    const provider = await openProvider(when === 'a live link' ? all : [...all, secret]);
    const phone = await openPhone({ clock });
    const link = phone.linkTo(provider, MESSAGES);
    const problem = nextEvent(link, 'problem');
    if (when === 'a live link') await link.synced().then(() => provider.tenant.accept([secret]));
    expect(await problem).toMatchObject({ code: 'ClosureEncryptionDependencyMissing' });

    const delays = [];
    for (let round = 0; round < 8; round++) {
      delays.push(clock.next());
      clock.fire();
      await nextEvent(link, 'problem');
    }
    expect(delays[0]).toBeGreaterThanOrEqual(500);
    expect(Math.min(...delays.slice(5))).toBeGreaterThanOrEqual(15_000);

    const calls = () => ['roots', 'diff', 'fetch', 'closure'].map(phone.calls);
    const before = calls();
    for (const message of await times(5, (at) => say(bob, 20 + at, thread))) {
      await provider.tenant.accept([message]);
      await received(link, provider);
      expect(await phone.stateOf(message)).toBe('live');
    }
    expect([calls(), link.status.state]).toEqual([before, 'repairing']);

    // No timer fires from here on.
    const live = nextEvent(link, 'state', ({ to }) => to === 'live');
    await provider.tenant.accept([await keyDelivery(), await contextKey(30, thread, bob)]);
    await live;
    expect(checkpointOf(link)).toBe(provider.tenant.log.position);
  },
);

async function manyAuthors(thread, count) {
  const guests = await times(count, (at) => person(`guest ${at}`));
  const roles = await times(count, (at) => join(alice, 3, thread, guests[at]));
  return { roles, messages: await times(count, (at) => say(guests[at], 20, thread)) };
}

test('the dependencies of 60 authors come in a few batches in a first sync, and with the events later', async () => {
  const { all, thread } = await conversation();
  const { roles, messages } = await manyAuthors(thread, 120);
  const [provider, phone] = [await openProvider([...all, ...roles, ...messages.slice(0, 60)]), await openPhone()];
  const link = phone.linkTo(provider, MESSAGES);
  await link.synced();
  expect([phone.calls('fetch'), phone.calls('closure')]).toEqual([2, 0]);

  await provider.tenant.accept(messages.slice(60));
  await streamed(link, provider);
  expect([phone.calls('fetch'), phone.calls('closure')]).toEqual([2, 0]);
  expect((await phone.replica.query({ protocolPath: 'thread/message' })).records).toHaveLength(121);
});

test('the dependencies that a stream leaves out are asked for in one request', async () => {
  const { all, thread } = await conversation();
  const { roles, messages } = await manyAuthors(thread, 60);
  const [provider, phone] = [await openProvider([...all, ...roles]), await openPhone()];
  const link = phone.linkTo(provider, MESSAGES);
  await link.synced();
  const phases = phasesOf(link);
  for (const { cid } of roles) phone.withheld.add(cid);
  link.on('progress', () => phone.withheld.clear());

  await provider.tenant.accept(messages);
  await streamed(link, provider);
  expect([phone.calls('closure'), phases]).toEqual([1, ['live']]);
  expect((await phone.replica.query({ protocolPath: 'thread/message' })).records).toHaveLength(61);
});

test('a quiet scope in a busy tenant advances its checkpoint, and is sent nothing', async () => {
  const { all, thread } = await conversation();
  const [provider, phone] = [await openProvider(all), await openPhone()];
  const link = phone.linkTo(provider, MESSAGES);
  await link.synced();
  await provider.tenant.accept([
    ...(await times(20, (at) => write(alice, 20 + at))),
    ...(await times(20, (at) => write(alice, 20 + at, 'thread/messageDraft', { parent: thread }))),
  ]);
  await streamed(link, provider);
  expect([checkpointOf(link), phone.received.length]).toEqual([all.length + 40, all.length]);
});

test('a quiet scope gets its verdict while both tenants never stop writing', async () => {
  const { all, thread } = await conversation();
  const secret = await say(bob, 11, thread, { encryption: encryptedBy('protocolContext') });
  const [provider, phone] = [await openProvider([...all, secret]), await openPhone()];
  // Every look at a log finds that it has grown.
  let count = 0;
  for (const { tenant } of [provider, phone]) {
    const { following } = tenant.digests;
    tenant.digests.following = async (filter) => {
      await tenant.accept([await write(alice, 20, undefined, { text: `noise ${count++}` })]);
      return following.call(tenant.digests, filter);
    };
  }
  phone.withheld.add(thread.cid);
  const link = phone.linkTo(provider, MESSAGES);
  await expect(link.synced()).rejects.toMatchObject({ code: 'ClosureParentChainMissing' });
  expect(count).toBeGreaterThan(4);
});
