import { once } from 'node:events';
import { describe, expect, test } from 'vitest';
import { FOLLOW_INTERVAL_MS } from '../../src/api/links/link-set.js';
import { toBase64Url } from '../../src/base/bytes.js';
import { DOCUMENT_TTL_MS } from '../../src/identity/key-cache.js';
import { buildRequest } from '../../src/message/build.js';
import { timestampOf } from '../../src/message/timestamp.js';
import { digestOfCids, Method } from '../../src/wire/protocol/protocol.js';
import { signCall } from '../../src/wire/client/sign-call.js';
import { serveHttp } from '../net/servers.js';
import { alice, bob, configure, person, remove, write } from '../support/cast.js';
import { openSocket, post } from '../support/provider.js';
import { clock, INBOX, inbox, openDevice, openProvider, providers, tenantAt } from './support.js';

const DAY_MS = 24 * 3_600_000;
const inDays = (days) => new Date(clock.now() + days * DAY_MS);

describe('delegating', () => {
  test("gives each provider's own DID three grants to read, and brings all grants to all", async () => {
    const [a, b] = await providers(2);
    const who = tenantAt(a, b);
    const device = await openDevice(who);
    const { delegations, failed } = await device.registerSyncDelegation();
    expect(failed).toEqual([]);
    expect(delegations).toMatchObject(
      [a, b].map(({ did, url }) => ({ provider: did, endpoint: url, state: 'active' })),
    );
    expect(Math.round((delegations[0].expires - clock.now()) / DAY_MS)).toBe(365);

    const grants = await Promise.all(delegations[0].grantIds.map((id) => device.read(id)));
    expect(await Promise.all(grants.map(async (grant) => (await grant.json()).scope))).toEqual(
      ['Sync', 'Subscribe', 'Read'].map((method) => ({ interface: 'Messages', method })),
    );
    for (const provider of [a, b]) expect(await provider.root(who)).toBe((await device.status()).root);
  });

  test('goes on without a provider that is down, and fails where none is up or can sync', async () => {
    const [a, b] = await providers(2);
    const device = await openDevice(tenantAt(a, b));
    b.cut();
    expect(await device.registerSyncDelegation()).toMatchObject({
      delegations: [{ endpoint: a.url }],
      failed: [{ endpoint: b.url }],
    });
    await expect(device.registerSyncDelegation({ providers: [b.url] })).rejects.toMatchObject({ transient: true });
    const { url } = await serveHttp((_, response) => response.end('{"server":"another"}'));
    await expect(device.registerSyncDelegation({ providers: [url] })).rejects.toMatchObject({
      code: 'RemoteUnsupported',
    });
    expect(await device.syncDelegations()).toHaveLength(1);
  });

  test('refuses what cannot be meant', async () => {
    const a = await openProvider();
    const device = await openDevice(alice);
    for (const [call, code] of [
      [() => device.registerSyncDelegation(), 'NoEndpoints'],
      [() => device.syncAll(), 'NoEndpoints'],
      [() => device.registerSyncDelegation({ providers: [] }), 'OptionInvalid'],
      [() => device.registerSyncDelegation({ providers: ['a.example'] }), 'UrlMalformed'],
      [() => device.registerSyncDelegation({ providers: [a.url], expires: inDays(-1) }), 'TimestampInvalid'],
      [() => device.renewSyncDelegation(), 'DelegationNotFound'],
      [() => device.revokeSyncDelegation({ providers: [a.url] }), 'DelegationNotFound'],
      [async () => (await openDevice({ ...bob, did: alice.did })).registerSyncDelegation(), 'NotTheTenant'],
    ]) {
      await expect(call()).rejects.toMatchObject({ code });
    }
  });

  test('reaches a private address only if it was typed, or is allowed', async () => {
    const a = await openProvider();
    const device = await openDevice(tenantAt(a), { allowPrivate: false });
    await expect(device.registerSyncDelegation()).rejects.toMatchObject({ code: 'AddressNotPublic' });
    await expect((await device.syncAll()).synced()).rejects.toMatchObject({ code: 'AddressNotPublic' });
    expect((await device.registerSyncDelegation({ providers: [a.url] })).failed).toEqual([]);
  });

  test('a renewal moves the end either way, and brings back nothing that was revoked', async () => {
    const [a, b] = await providers(2);
    const device = await openDevice(tenantAt(a, b));
    await device.registerSyncDelegation({ protocol: INBOX, expires: inDays(10) });
    await device.revokeSyncDelegation({ providers: [b.did] });
    for (const expires of [inDays(30), inDays(2)]) {
      await device.renewSyncDelegation({ expires });
      expect(await device.syncDelegations()).toMatchObject([
        { provider: a.did, protocol: INBOX, state: 'active', expires },
        { provider: b.did, protocol: INBOX, state: 'revoked', grantIds: [] },
      ]);
    }
    clock.aheadMs += 2 * DAY_MS;
    expect(await device.syncDelegations()).toMatchObject([{ state: 'expired' }, { state: 'revoked' }]);
  });

  test("revoking covers another device's renewal, spares the app's own grants, and can be sent again", async () => {
    const [a, b] = await providers(2);
    const who = tenantAt(a, b);
    const [phone, laptop] = [await openDevice(who), await openDevice(who)];
    await phone.registerSyncDelegation();
    await laptop.renewSyncDelegation();
    await phone.grant({ grantee: bob.did, scope: { interface: 'Messages', method: 'Read' }, expires: inDays(1) });
    await b.stop();
    b.cut();
    expect((await phone.revokeSyncDelegation()).failed).toMatchObject([{ endpoint: b.url }]);
    await b.start();
    expect((await phone.revokeSyncDelegation()).failed).toEqual([]);

    await laptop.sync(b.url).synced();
    expect((await laptop.syncDelegations()).map(({ grantIds }) => grantIds)).toEqual([[], []]);
    expect((await phone.query({ protocolPath: 'grant/revocation' })).records).toHaveLength(12);
  });
});

describe('a delegate', () => {
  /** The provider's key is the test's, so that the test can sign as the provider. */
  async function delegate(options?) {
    const holder = person('a provider');
    const [a, b] = [await openProvider(), await openProvider({ identity: holder.identity })];
    const who = tenantAt(a);
    const device = await openDevice(who);
    const { delegations } = await device.registerSyncDelegation({ providers: [b.url], ...options });
    await b.stop();
    return { a, who, device, holder, grantIds: delegations[0].grantIds.toSorted() };
  }

  function callAs(endpoint, { signer }, grantIds, who, method, fields?) {
    const call = { method, endpoint, tenant: who.did, scope: { kind: 'global' }, ...fields };
    return signCall({ clock, random: Math.random }, signer, call, grantIds);
  }

  test('can make no write, by either door and with any of its grants', async () => {
    const { a, who, device, holder, grantIds } = await delegate();
    await device.configureProtocol(inbox());
    const record = await device.write({ data: 'mine' });
    const { root } = await device.sync(a.url).synced();
    const now = () => timestampOf(clock.now() + 1_000);
    const forged = [];
    for (const grantId of [undefined, ...grantIds]) {
      forged.push(
        await write(holder, now(), undefined, { grantId }),
        await remove(holder, now(), { message: record }, { grantId }),
        await configure(holder, now(), inbox('https://example.com/theirs'), { grantId }),
      );
    }
    for (const { message, data } of forged) {
      expect((await post(a.direct, message, data, who.did)).reply.status.code).toBe(401);
    }
    const message = await callAs(a.direct, holder, grantIds, who, Method.push, {
      digest: digestOfCids(forged.map(({ cid }) => cid)),
    });
    const entries = forged.map(({ cid, message, data }) => ({
      messageCid: cid,
      message,
      encodedData: data && toBase64Url(data),
    }));
    const pushing = { method: Method.push, params: { target: who.did, message, entries } };
    const { receipts } = (await (await openSocket(a.direct)).call(pushing)).result.reply;
    expect(receipts.map(({ outcome }) => outcome)).toEqual(forged.map(() => 'void'));
    expect(await a.root(who)).toBe(root);
  });

  /** One of each kind, on a socket that never acks. Resolves to a function that waits for their ends. */
  async function subscribeAs(holder, grantIds, who, provider) {
    const socket = await openSocket(provider.direct);
    const signing = { signer: holder.signer, timestamp: timestampOf(clock.now()), grantIds };
    const messages = {
      [Method.events]: await callAs(provider.direct, holder, grantIds, who, Method.events),
      'rpc.subscribe.dwn.processMessage': await buildRequest('MessagesSubscribe', { filters: [] }, signing),
    };
    for (const [method, message] of Object.entries(messages)) {
      const { result } = await socket.call({
        method,
        params: { target: who.did, message },
        subscription: { id: method },
      });
      expect(result.reply.status.code).toBe(200);
    }
    const ends = () => socket.frames.filter(({ error }) => error).map(({ error }) => error.data.status.errorCode);
    return async () => {
      while (ends().length < 2) await once(socket.ws, 'message');
      return ends();
    };
  }

  test('loses its subscriptions to a revocation', async () => {
    const { a, who, device, holder, grantIds } = await delegate();
    const ends = await subscribeAs(holder, grantIds, who, a);
    await device.revokeSyncDelegation();
    for (const code of await ends()) expect(code).toMatch(/Revoked|MethodMismatch/);
  });

  test('loses them at the expiry, though nothing is written', async () => {
    const expires = inDays(1);
    const { a, who, holder, grantIds } = await delegate({ expires });
    // Time stands still until both are open.
    const running = clock.now;
    clock.now = () => expires - 300;
    const ends = await subscribeAs(holder, grantIds, who, a).finally(() =>
      Object.assign(clock, { now: running, aheadMs: expires - Date.now() - 300 }),
    );
    expect(await ends()).toEqual(['GrantAuthorizationGrantExpired', 'GrantAuthorizationGrantExpired']);
  });
});

describe('an agent that names no URL', () => {
  test('brings every provider what any of them had', async () => {
    const [a, b] = await providers(2);
    const who = tenantAt(a, b);
    for (const [at, provider] of [a, b].entries()) {
      const { message, data } = await write(who, at, undefined);
      await post(provider.direct, message, data, who.did);
    }
    const device = await openDevice(who);
    await device.write({ data: 'from the device' });
    const { root } = await (await device.syncAll()).synced();
    expect([await a.root(who), await b.root(who)]).toEqual([root, root]);
    expect(await device.status()).toMatchObject({ root, messages: 3 });
  });

  test('follows the document', async () => {
    const [a, b] = await providers(2);
    const who = tenantAt(a);
    const hasty = {
      ...clock,
      now: () => clock.now(),
      after: (ms, ...rest) => clock.after(ms === FOLLOW_INTERVAL_MS ? 10 : ms, ...rest),
    };
    const device = await openDevice(who, { clock: hasty });
    await device.write({ data: 'note' });
    const set = await device.syncAll();
    const { root } = await set.synced();
    const added = new Promise((resolve) => set.on('link', resolve));
    who.moveTo(b);
    clock.aheadMs += DOCUMENT_TTL_MS;
    expect(await (await added).synced()).toEqual({ root });
    expect(set.links.map(({ status }) => status.remoteEndpoint)).toEqual([b.url]);
  });
});
