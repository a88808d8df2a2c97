import { expect, test } from 'vitest';
import { timestampOf } from '../../src/message/timestamp.js';
import { digestOfTenants, MAX_MARKS, PeerMethod } from '../../src/provider/peer-sync/calls.js';
import { WakeLog, MAX_WAKE_LOG_ENTRIES, MAX_WAKES } from '../../src/provider/peer-sync/wake-log.js';
import { sharedWith } from '../../src/provider/peer-sync/plan.js';
import { Scheduler } from '../../src/provider/peer-sync/scheduler.js';
import { TIME_SLICE_MS } from '../../src/provider/peer-sync/link-run.js';
import { Cursors } from '../../src/wire/server/cursors.js';
import { signCall } from '../../src/wire/client/sign-call.js';
import { bob, carol, configure, dave, grant, person, revoke, write } from '../support/cast.js';
import { openSocket } from '../support/provider.js';
import { skippingClock } from '../support/skipping-clock.js';
import { clock, INBOX, inbox, openProvider, tenantAt } from './support.js';

const OTHER = 'https://example.com/other';
const stranger = person('stranger');

/** Bob is a delegate for all, carol for the inbox, and dave was one. */
async function scene() {
  const provider = await openProvider();
  const who = tenantAt(provider);
  const tenant = await provider.host.tenant(who.did);
  const grantsTo = (grantee, protocol?) =>
    Promise.all(['Sync', 'Read'].map((method) => grant(who, 1, grantee, { interface: 'Messages', method, protocol })));
  const daves = await grantsTo(dave);
  const socket = await openSocket(provider.url);
  const send = async (method, params) => (await socket.call({ method, params })).result.reply;
  const sign = (caller, fields) =>
    signCall(provider.host.services, caller.signer, { endpoint: provider.url, ...fields });
  const wakes = async (caller, cursor?, endpoint = provider.url) =>
    send(PeerMethod.wakes, { message: await sign(caller, { method: PeerMethod.wakes, endpoint }), cursor });
  const unchanged = async (caller, marks, signed = marks) => {
    const message = await sign(caller, { method: PeerMethod.unchanged, digest: digestOfTenants(signed) });
    return send(PeerMethod.unchanged, { message, marks });
  };
  const letter = async (protocol) =>
    tenant.accept([await write(bob, timestampOf(clock.now()), 'letter', { protocol })]);
  const { cursor } = await wakes(bob);
  await tenant.accept([
    ...[await configure(who, 0, inbox()), await configure(who, 0, inbox(OTHER))],
    ...[...(await grantsTo(bob)), ...(await grantsTo(carol, INBOX)), ...daves, await revoke(who, 2, daves[1])],
  ]);
  expect((await wakes(bob, cursor)).tenants).toEqual([who.did]);
  return { provider, who, tenant, send, sign, wakes, unchanged, letter };
}

test('a wake goes only to a delegate whom the write concerns, by a call for this provider', async () => {
  const { provider, who, wakes, letter } = await scene();
  const first = (await wakes(bob)).cursor;
  await letter(INBOX);
  expect((await wakes(carol, first)).tenants).toEqual([who.did]);

  const { cursor } = await wakes(bob);
  expect((await wakes(bob, first, 'https://else.test')).status.errorCode).toBe('WrongEndpoint');
  const others = [wakes(carol, cursor), wakes(dave, first), wakes(stranger, first)];
  await letter(OTHER);
  expect((await wakes(bob, cursor)).tenants).toEqual([who.did]);
  // Stopping answers those who wait.
  const stopped = provider.stop();
  for (const reply of await Promise.all(others)) expect(reply).toMatchObject({ status: { code: 200 }, tenants: [] });
  await stopped;
});

test('a mark is confirmed only to a delegate, and only while nothing concerns it', async () => {
  const { who, tenant, unchanged, letter } = await scene();
  const { position } = tenant.log;
  const plain = await tenant.log.tokenAt(position);
  const sealed = await new Cursors(tenant, true).at(position);
  const marks = [
    { tenant: who.did, token: plain },
    { tenant: who.did, protocol: INBOX, token: sealed },
    { tenant: who.did, protocol: INBOX, token: plain },
    { tenant: who.did, protocol: OTHER, token: sealed },
    { tenant: stranger.did, token: plain },
  ];
  const confirmed = async (caller) => (await unchanged(caller, marks)).unchanged;
  expect(await Promise.all([bob, carol, dave, stranger].map(confirmed))).toEqual([[0, 2], [1], [], []]);
  await letter(OTHER);
  expect(await Promise.all([bob, carol].map(confirmed))).toEqual([[2], [1]]);
  await letter(INBOX);
  expect(await Promise.all([bob, carol].map(confirmed))).toEqual([[], []]);
});

test('a call that is replayed, stale, altered or malformed is refused', async () => {
  const { provider, who, tenant, send, sign, wakes, unchanged } = await scene();
  const fields = { method: PeerMethod.wakes, endpoint: provider.url };
  const [message, fresh] = [await sign(bob, fields), await sign(bob, fields)];
  const past = { ...provider.host.services, clock: { now: () => clock.now() - 3_600_000 } };
  const mark = { tenant: who.did, token: await tenant.log.tokenAt(1) };
  expect((await send(PeerMethod.wakes, { message })).status.code).toBe(200);
  const replies = [
    await send(PeerMethod.wakes, { message }),
    await send(PeerMethod.wakes, { message: await signCall(past, bob.signer, fields) }),
    await send(PeerMethod.wakes, { message: { ...fresh, authorization: message.authorization } }),
    await send(PeerMethod.wakes, { message: { descriptor: fresh.descriptor } }),
    await send(PeerMethod.unchanged, { message: fresh, marks: [] }),
    await wakes(bob, 7),
    await unchanged(bob, [mark], []),
    await unchanged(bob, Array(MAX_MARKS + 1).fill(mark)),
    await unchanged(bob, [{ ...mark, token: {} }]),
  ];
  expect(replies.slice(0, 2).map(({ status }) => status.errorCode)).toEqual(['CallReplayed', 'RequestNotFresh']);
  for (const { status } of replies) expect([400, 401]).toContain(status.code);
});

test('the journal pages, and says when it has lost what a cursor needs', async () => {
  const journal = new WakeLog({ clock, random: Math.random });
  const next = (cursor?) => journal.next('b', 'a', cursor);
  const fill = (count) =>
    Array.from({ length: count }, (_, n) => journal.add({ tenant: `${n}`, told: ['b'], endpoints: ['a'] }));
  const { cursor } = await next();
  fill(MAX_WAKES + 1);
  const page = await next(cursor);
  expect([page.tenants.length, (await next(page.cursor)).tenants]).toEqual([MAX_WAKES, [`${MAX_WAKES}`]]);
  fill(MAX_WAKE_LOG_ENTRIES);
  const late = await next(cursor);
  expect(late).toMatchObject({ lost: true, tenants: [] });
  const waiting = next(late.cursor);
  journal.reset();
  expect(await waiting).toMatchObject({ lost: true });
});

test('a link that takes for ever to catch up holds up a review for one turn, and goes on', async () => {
  const time = skippingClock(0);
  const scheduler = new Scheduler({ clock: time, random: Math.random, maxLinks: 2, run: () => new Promise(() => {}) });
  const job = { did: bob.did, peer: { endpoint: 'slow' } };
  await time.until(Promise.race([scheduler.catchUp(job), new Promise((late) => time.after(2 * TIME_SLICE_MS, late))]));
  expect([time.now(), scheduler.has(job)]).toEqual([TIME_SLICE_MS, true]);
});

const pair = (grantee, protocol?, fields?) =>
  ['Sync', 'Read'].map((method) => ({ grantee, method, protocol, endpoint: `at ${grantee}`, expiresMs: 2, ...fields }));
const ALL = undefined;

test.each([
  ['a peer that never was a delegate', [pair('us')], 'b', [ALL]],
  ['a peer that is delegated less', [pair('us'), pair('b', 'p'), pair('b', ALL, { isRevoked: true })], 'b', ['p']],
  ['a peer that is delegated more', [pair('us', 'p'), pair('us', 'q'), pair('b')], 'b', ['p', 'q']],
  ['a peer with other protocols', [pair('us', 'p'), pair('b', 'q')], 'b', []],
  ['an expired peer', [pair('us'), pair('b', ALL, { expiresMs: 1 })], 'b', []],
  ['a revoked peer under a new DID', [pair('us'), pair('b', ALL, { isRevoked: true })], 'new', []],
  ["a revoked peer under another's DID", [pair('us'), pair('c'), pair('b', ALL, { isRevoked: true })], 'c', []],
  [
    'a revoked peer whose grants name no endpoint',
    [pair('us'), pair('b', ALL, { isRevoked: true, endpoint: undefined })],
    'b',
    [],
  ],
  ['ourselves', [pair('us')], 'us', []],
  ['anyone, with only a grant to read', [pair('us').slice(1)], 'b', []],
])('what is synced with %s', (_, grants, did, extents) => {
  expect(sharedWith({ endpoint: 'at b', did }, { self: 'us', grants: grants.flat(), nowMs: 1 })).toEqual(extents);
});
