import { expect, onTestFinished, test, vi } from 'vitest';
import { startProvider } from '../../src/provider/index.js';
import { openStore } from '../../src/store/open.js';
import { under } from '../../src/store/port.js';
import { alice, bob, carol, write } from '../support/cast.js';
import { tempFolder } from '../support/cli.js';
import { describePostgres } from '../support/postgres.js';
import { openProvider, openSocket, post, request } from '../support/provider.js';
import { listOf } from '../support/tenant.js';
import { admin, file, pathOf, send, signedCall, TOKEN } from './support.js';
import { eventually } from '../support/eventually.js';

async function started(options) {
  const provider = await startProvider({ port: 0, adminToken: TOKEN, ...options });
  onTestFinished(provider.close);
  return provider;
}

let minutes = 0;
async function statusOfWrite({ url }, who) {
  const { message, data } = await write(who, ++minutes);
  return (await post(url, message, data, who.did)).reply.status.code;
}

const statusesOf = (provider) => Promise.all([alice, bob, carol].map((who) => statusOfWrite(provider, who)));

/** A plain subscription and a link's, both open. Resolves to how they end. */
async function subscribed({ url }, who, endpoint = url) {
  const socket = await openSocket(url);
  const message = await request('MessagesSubscribe', { filters: [] }, who);
  const plain = { method: 'rpc.subscribe.dwn.processMessage', params: { target: who.did, message } };
  for (const [id, frame] of [
    plain,
    await signedCall(endpoint, 'rpc.subscribe.replica.events', { who, target: who.did }),
  ].entries()) {
    expect((await socket.call({ ...frame, subscription: { id } })).result.reply.status.code).toBe(200);
  }
  return { socket, endings: () => socket.frames.flatMap(({ error }) => error?.data.status.errorCode ?? []) };
}

const untilEvicted = ({ endings }) =>
  eventually(() => expect(endings()).toEqual(['TenantNotHosted', 'TenantNotHosted']));

test('decisions outlast a restart, and outrank how the provider is started', async () => {
  const location = tempFolder();
  const first = await started({ location, tenants: [alice.did] });
  expect(await statusesOf(first)).toEqual([202, 401, 401]);
  expect(await admin(first.url, 'PUT', pathOf(bob), { maxMessages: 9 })).toMatchObject({
    did: bob.did,
    state: 'active',
  });
  expect(await admin(first.url, 'POST', `${pathOf(alice)}/suspend`)).toMatchObject({ state: 'suspended' });
  expect(await statusesOf(first)).toEqual([401, 202, 401]);
  await first.close();

  for (const [options, statuses] of [
    [{ tenants: [alice.did] }, [401, 202, 401]],
    [{ open: true }, [401, 202, 202]],
    [{}, [401, 202, 202]],
    [{ tenants: [bob.did] }, [401, 202, 401]],
  ]) {
    const again = await started({ location, ...options });
    expect([again.did, await statusesOf(again)]).toEqual([first.did, statuses]);
    await again.close();
  }

  const last = await started({ location });
  await admin(last.url, 'PUT', `${pathOf(alice)}/limits`, { maxBytes: 10_000 });
  await admin(last.url, 'DELETE', pathOf(carol));
  const { tenants } = await admin(last.url, 'GET', '');
  expect(Object.fromEntries(tenants.map(({ did, state, limits }) => [did, [state, limits]]))).toEqual({
    [alice.did]: ['suspended', { maxBytes: 10_000 }],
    [bob.did]: ['active', { maxMessages: 9 }],
    [carol.did]: ['removed', {}],
  });
  await admin(last.url, 'PUT', pathOf(alice));
  expect(await statusesOf(last)).toEqual([202, 202, 401]);
  expect(await admin(last.url, 'GET', pathOf(alice))).toMatchObject({ usage: { messages: 2 } });
});

test("suspension ends the tenant's subscriptions, and nobody else's", async () => {
  const provider = await openProvider({ open: true });
  const [hers, his] = [await subscribed(provider, alice), await subscribed(provider, bob)];
  await provider.tenants.suspend(alice.did);
  await untilEvicted(hers);
  hers.socket.frames.length = 0;
  await provider.tenant.submit(await write(alice, 1));
  await statusOfWrite(provider, bob);
  expect((await his.socket.take(0))[0].result.subscription.type).toBe('event');
  expect([hers.socket.frames, his.endings()]).toEqual([[], []]);
});

test('a subscription that is being opened does not slip past a suspension', async () => {
  const provider = await openProvider();
  const { verifier } = provider.host.services;
  const check = verifier.verify.bind(verifier);
  const spy = vi
    .spyOn(verifier, 'verify')
    .mockImplementationOnce((...args) => provider.tenants.suspend(alice.did).then(() => check(...args)));
  onTestFinished(() => spy.mockRestore());
  const reply = await (
    await openSocket(provider.url)
  ).subscribe('feed', await request('MessagesSubscribe', { filters: [] }));
  expect(reply.status.errorCode).toBe('TenantNotHosted');
});

test('removal keeps the data unless it is asked to erase it', async () => {
  const provider = await openProvider({ open: true, adminToken: TOKEN });
  const photo = await file(40_000);
  await post(provider.url, photo.message, photo.data);
  const rows = (prefix) => provider.host.services.store.scan({ ...under(prefix), limit: 1 });
  const { prefix } = provider.tenant.rows;
  await admin(provider.url, 'DELETE', pathOf(alice));
  expect(await rows(prefix)).toHaveLength(1);
  await admin(provider.url, 'DELETE', `${pathOf(alice)}?erase=true`);
  expect([await rows(prefix), await rows('!blob/'), await statusOfWrite(provider, alice)]).toEqual([[], [], 401]);
  expect(await listOf(provider.tenants.list())).toMatchObject([{ did: alice.did, state: 'removed' }]);
});

test('a wrong admin request is named, and changes nothing', async () => {
  const { url, did, tenants } = await openProvider({ adminToken: TOKEN });
  for (const [method, path, body, status, code] of [
    ['PUT', '/alice', undefined, 400, 'TenantInvalid'],
    ['PUT', '/did%3', undefined, 400, 'TenantInvalid'],
    ['PUT', pathOf({ did }), undefined, 400, 'IdentityIsTenant'],
    ['PUT', pathOf(bob), { maxBytes: '1GB' }, 400, 'LimitInvalid'],
    ['PUT', pathOf(bob), { requestsPerSecond: 0 }, 400, 'LimitInvalid'],
    ['PUT', pathOf(bob), { quota: 1 }, 400, 'LimitInvalid'],
    ['PUT', pathOf(bob), [1], 400, 'LimitInvalid'],
    ['PUT', pathOf(bob), 'x'.repeat(100_000), 400, 'LimitInvalid'],
    ['PUT', `${pathOf(bob)}/limits`, {}, 404, 'TenantUnknown'],
    ['POST', `${pathOf(bob)}/suspend`, undefined, 404, 'TenantUnknown'],
    ['DELETE', pathOf(bob), undefined, 404, 'TenantUnknown'],
    ['POST', pathOf(bob), undefined, 405, 'MethodNotAllowed'],
  ]) {
    expect(await admin(url, method, path, body), `${method} ${path}`).toMatchObject({ status, code });
  }
  expect(await listOf(tenants.list())).toEqual([{ did: alice.did, state: 'active' }]);
  const withPort = { did: 'did:web:dwn.example%3A8443:ann' };
  expect(await admin(url, 'PUT', pathOf(withPort))).toMatchObject(withPort);
});

test('a change of limits does not undo a suspension that crosses it', async () => {
  const { tenants } = await openProvider();
  await Promise.all([tenants.suspend(alice.did), tenants.limit(alice.did, { maxMessages: 5 })]);
  expect(await tenants.show(alice.did)).toMatchObject({ state: 'suspended', limits: { maxMessages: 5 } });
});

describePostgres('two providers on one database', (postgres) => {
  const BALANCER = 'https://dwn.test';
  async function pair() {
    const location = await postgres.database();
    const options = { location, tenants: [alice.did], publicUrl: BALANCER, onError: () => undefined };
    return { location, providers: await Promise.all([started(options), started(options)]) };
  }

  test('have one DID, take a call once between them, and follow the same decisions', async () => {
    const [one, other] = (await pair()).providers;
    expect(one.did).toBe(other.did);
    const call = await signedCall(BALANCER, 'replica.roots');
    const replies = await Promise.all([one, other, one, other].map(({ url }) => send(url, call)));
    expect(replies.map(({ reply }) => reply.status.errorCode).sort()).toEqual([
      ...Array(3).fill('CallReplayed'),
      undefined,
    ]);

    const feeds = await subscribed(other, alice, BALANCER);
    await Promise.all([
      one.tenants.suspend(alice.did),
      other.tenants.limit(alice.did, { maxMessages: 5 }),
      one.tenants.add(bob.did),
    ]);
    await untilEvicted(feeds);
    expect(await other.tenants.show(alice.did)).toMatchObject({ state: 'suspended', limits: { maxMessages: 5 } });
    expect(await statusesOf(other)).toEqual([401, 202, 401]);
  });

  test('one catches up with a suspension that it was not told of, and is unhealthy while the database is down', async () => {
    const {
      location,
      providers: [one, other],
    } = await pair();
    const feeds = await subscribed(other, alice, BALANCER);
    await one.tenants.limit(alice.did, {});
    await eventually(async () => expect(await other.tenants.show(alice.did)).toHaveProperty('changedAt'));
    await one.close();
    const store = await openStore(location);
    const [[key, row]] = await store.scan({ ...under('!provider/tenant/'), limit: 1 });
    await store.write([[key, row.replace('active', 'suspended')]]).finally(() => store.close());
    expect(await statusOfWrite(other, alice)).toBe(202);

    const health = async () => (await fetch(`${other.url}/health`)).status;
    await postgres.crash();
    expect(await health()).toBe(503);
    await postgres.start();
    await eventually(async () => expect([await health(), await statusOfWrite(other, alice)]).toEqual([200, 401]));
    await untilEvicted(feeds);
  });
});
