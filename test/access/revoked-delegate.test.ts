import { once } from 'node:events';
import { createServer } from 'node:http';
import { describe, expect, onTestFinished, test } from 'vitest';
import { followsOf } from '../../src/delivery/protocol/follows.js';
import { Peers } from '../../src/delivery/peers.js';
import { buildRequest } from '../../src/message/build.js';
import { signAsOwner } from '../../src/message/build/operation.js';
import { timestampOf } from '../../src/message/timestamp.js';
import { createNetwork } from '../../src/net/network.js';
import { GRANTS_METHOD, GRANTS_REPLY } from '../../src/provider/grantors/calls.js';
import { FRESH_MS, GRACE_MS } from '../../src/provider/grantors/inquiries.js';
import { GrantClient, PROBES_PER_HOST } from '../../src/provider/grantors/client.js';
import { serveHost } from '../../src/provider/http/serve.js';
import { clock, openDevice, openProvider, providers, tenantAt } from '../delegation/support.js';
import { carried, configure, grant, person, remove, revoke, write } from '../support/cast.js';
import { describePostgres } from '../support/postgres.js';
import { openSocket, post, rpc } from '../support/provider.js';
import { listOf, openHost, visible } from '../support/tenant.js';

const CLUB = 'https://example.com/club';
const club = {
  protocol: CLUB,
  published: true,
  types: { member: {}, doc: {} },
  structure: { member: { $role: true }, doc: { $actions: [{ role: 'member', can: ['create', 'delete', 'read'] }] } },
};
const filter = { protocol: CLUB, protocolPath: 'doc' };
const [app, owner] = [person('app'), person('club owner')];
const REVOKED = '401 GrantAuthorizationGrantRevoked';
const LATER = '503 GrantorUnreachable';

const now = () => timestampOf(clock.now() + ++now.calls);
now.calls = 0;
const outcomeOf = ({ status }) => [status.code, status.errorCode].join(' ').trim();
const send = async (at, to, { message, data }) => outcomeOf((await post(at.url, message, data, to.did)).reply);
const delegate = (grantor, method) =>
  grant(grantor, now(), app, { interface: 'Records', method, protocol: CLUB }, { delegated: true });

/** A club at `at`, of which `grantor` is a member. Her app has grants, which are stored at each of `homes`. */
async function clubAt(at, grantor, homes) {
  const newDoc = (who, options?) => write(who, now(), 'doc', { protocol: CLUB, ...options });
  const member = () => write(owner, now(), 'member', { protocol: CLUB, recipient: grantor.did });
  const [definition, role, doc] = [await configure(owner, now(), club), await member(), await newDoc(owner)];
  for (const item of [definition, role, doc]) expect(await send(at, owner, item)).toBe('202');
  const grants = {};
  for (const method of ['Query', 'Read', 'Write', 'Delete', 'Subscribe']) {
    grants[method] = await delegate(grantor, method);
    for (const home of homes) expect(await send(home, grantor, grants[method])).toBe('202');
  }
  const as = (method) => ({ role: 'member', delegatedGrant: carried(grants[method]) });
  const request = (method, fields = { filter }) =>
    buildRequest(`Records${method}`, fields, { signer: app.signer, timestamp: now(), ...as(method) });
  const query = async () => send(at, owner, { message: await request('Query') });

  return {
    grants,
    query,
    newDoc: async () => send(at, owner, await newDoc(owner)),
    async revokeAt(home, end = revoke) {
      for (const each of Object.values(grants))
        expect(await send(home, grantor, await end(grantor, now(), each))).toBe('202');
    },
    async tryAll() {
      const own = await newDoc(app, as('Write'));
      return [
        await query(),
        await send(at, owner, { message: await request('Read', { filter: { recordId: doc.message.recordId } }) }),
        await send(at, owner, own),
        await send(at, owner, await remove(app, now(), own, as('Delete'))),
      ];
    },
    /** Resolves to a function that takes the next frame. */
    async subscribe() {
      const socket = await openSocket(at.url);
      const frame = { ...rpc(await request('Subscribe'), owner.did), method: 'rpc.subscribe.dwn.processMessage' };
      expect(outcomeOf((await socket.call({ ...frame, subscription: { id: 'docs' } })).result.reply)).toBe('200');
      return async () => {
        const [{ result, error }] = await socket.take('docs');
        return error ? outcomeOf(error.data) : result.subscription.type;
      };
    },
  };
}

const ALLOWED = ['200', '200', '202', '202'];
const all = (outcome) => ALLOWED.map(() => outcome);

async function expectEndAtOnce(ownersProvider, grantorsProvider, end?) {
  const grantor = person('member');
  const story = await clubAt(ownersProvider, grantor, [grantorsProvider]);
  const next = await story.subscribe();
  await story.newDoc();
  expect([await next(), await story.tryAll()]).toEqual(['event', ALLOWED]);
  const idle = await story.subscribe();
  const before = await visible(await ownersProvider.host.tenant(owner.did));

  await story.revokeAt(grantorsProvider, end);
  expect(await story.tryAll()).toEqual(all(REVOKED));
  expect(await idle()).toBe(REVOKED);
  // What the app did before stays.
  expect(await visible(await ownersProvider.host.tenant(owner.did))).toEqual(before);
}

/** A server that is no provider of ours, and counts what it is asked. */
async function openStranger() {
  const asked = [];
  const server = createServer((request, response) => {
    asked.push(`${request.method} ${request.url}`);
    response.end(JSON.stringify({ server: '@web5/dwn-server', webSocketSupport: true }));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const close = () => server.close().closeAllConnections();
  onTestFinished(close);
  return { url: `http://127.0.0.1:${server.address().port}`, asked, close };
}

describe("a revoked app, in someone else's tenant", () => {
  test.each([
    ['revoked', revoke],
    ['deleted', remove],
  ])("is refused at once at the grantor's provider, when its grants are %s", async (_, end) => {
    const provider = await openProvider();
    await expectEndAtOnce(provider, provider, end);
  });

  test('is refused within seconds at another provider, and its subscription gets nothing more', async () => {
    const [there, home] = await providers(2);
    const story = await clubAt(there, tenantAt(home), [home]);
    expect(await story.tryAll()).toEqual(ALLOWED);
    const next = await story.subscribe();
    await story.revokeAt(home);
    clock.aheadMs += FRESH_MS;
    await story.newDoc();
    expect([await next(), await story.tryAll()]).toEqual([REVOKED, all(REVOKED)]);

    home.cut();
    clock.aheadMs += FRESH_MS;
    expect(await story.query()).toBe(REVOKED);
  });

  test("is refused if only one of the grantor's providers has heard, also at another of them", async () => {
    const [there, home] = await providers(2);
    const story = await clubAt(there, tenantAt(there, home), [there, home]);
    await story.revokeAt(home);
    expect(await story.tryAll()).toEqual(all(REVOKED));
  });

  test('is refused for a did:key that is hosted here, and has delegated its sync to where it revoked', async () => {
    const [there, home] = await providers(2);
    const grantor = person('member with delegates');
    const device = await openDevice(grantor);
    await device.registerSyncDelegation({ providers: [home.url] });
    await device.sync(there.url).synced();
    await device.close();
    const story = await clubAt(there, grantor, [home]);
    await story.revokeAt(home);
    expect(await story.query()).toBe(REVOKED);
  });

  test('cannot follow in her name, as a provider, once she has unfollowed', async () => {
    const [there, home] = [await openProvider(), await openProvider({ identity: app.identity })];
    const [grantor, host] = [tenantAt(home), tenantAt(there)];
    await send(there, host, await configure(host, now(), club));
    const device = await openDevice(grantor);
    const context = { owner: host.did, protocol: CLUB };
    await device.follow(context);
    const [{ grant: held }] = await listOf(followsOf((await home.host.tenant(grantor.did)).rows, clock.now()));
    const signing = { signer: app.signer, delegatedGrant: { ...held.message.json, encodedData: held.encodedData } };
    const socket = await openSocket(there.url);
    const follow = async (id) => {
      const message = await buildRequest('RecordsSubscribe', { filter }, { ...signing, timestamp: now() });
      const frame = { ...rpc(message, host.did), method: 'rpc.subscribe.dwn.processMessage', subscription: { id } };
      return outcomeOf((await socket.call(frame)).result.reply);
    };
    expect(await follow('before')).toBe('200');
    await device.unfollow(context);
    clock.aheadMs += FRESH_MS;
    expect(await follow('after')).toBe(REVOKED);
  });

  test('is told from one whose grant only a stranger has revoked, in a copy', async () => {
    const provider = await openProvider();
    const [grantor, other] = [person('member'), person('other')];
    const story = await clubAt(provider, grantor, [provider]);
    const { message, data } = story.grants.Query;
    const signed = await signAsOwner(message, other.signer);
    const tenant = await provider.host.tenant(other.did);
    await tenant.accept([{ message: signed, data }, await revoke(other, now(), story.grants.Query)]);
    expect(await story.query()).toBe('200');
  });
});

describePostgres('a revoked app, with several processes on PostgreSQL', (postgres) => {
  test('is refused at once by a process that did not take the revocation', async () => {
    const location = await postgres.database();
    const start = async () => {
      const { host } = await openHost({ location, clock });
      const { url, close } = await serveHost(host, { port: 0, open: true });
      onTestFinished(() => close().finally(() => host.close()));
      return { url, host };
    };
    await expectEndAtOnce(await start(), await start());
  });
});

test.each([
  ['revoked', revoke],
  ['deleted', remove],
])("an app's owner signature admits nothing once its grant is %s", async (_, end) => {
  const provider = await openProvider();
  const granted = await delegate(owner, 'Write');
  for (const item of [await configure(owner, now(), club), granted]) await send(provider, owner, item);
  const admit = async () => {
    const { message, data } = await write(app, now(), 'doc', { protocol: CLUB });
    return send(provider, owner, { message: await signAsOwner(message, app.signer, carried(granted)), data });
  };
  expect(await admit()).toBe('202');
  await send(provider, owner, await end(owner, now(), granted));
  expect(await admit()).toBe(REVOKED);
});

describe("when the grantor's providers are out of reach", () => {
  test('a grant holds for the grace, and then the answer is "try later"', async () => {
    const [there, home] = await providers(2);
    const story = await clubAt(there, tenantAt(home), [home]);
    expect(await story.query()).toBe('200');
    home.cut();
    clock.aheadMs += GRACE_MS / 2;
    // Only the grant for queries was ever confirmed.
    expect(await story.tryAll()).toEqual(['200', LATER, LATER, LATER]);
    clock.aheadMs += GRACE_MS / 2;
    expect(await story.query()).toBe(LATER);
    home.heal();
    clock.aheadMs += FRESH_MS;
    expect(await story.tryAll()).toEqual(ALLOWED);
  });

  test('one that hosts her is enough, and one that does not is not', async () => {
    const [there, up, down] = await providers(3);
    down.cut();
    const grantor = tenantAt(up, down);
    const story = await clubAt(there, grantor, []);
    expect(await story.query()).toBe(LATER);
    await send(up, grantor, story.grants.Query);
    clock.aheadMs += FRESH_MS;
    expect(await story.query()).toBe('200');
  });

  test('a private address is not dialled', async () => {
    const [there, stranger] = [await openProvider({ allowPrivate: false }), await openStranger()];
    const story = await clubAt(there, tenantAt(stranger), []);
    expect([await story.query(), stranger.asked]).toEqual([LATER, []]);
  });
});

describe('a grantor with no provider of ours', () => {
  test('is not asked if her DID names none', async () => {
    expect(await (await clubAt(await openProvider(), person('homeless'), [])).tryAll()).toEqual(ALLOWED);
  });

  test('is not asked at another kind of server, also while that is down', async () => {
    const [there, stranger] = [await openProvider({ delivery: false }), await openStranger()];
    const story = await clubAt(there, tenantAt(stranger), []);
    expect([await story.tryAll(), stranger.asked]).toEqual([ALLOWED, ['GET /info']]);
    stranger.close();
    clock.aheadMs += 3 * GRACE_MS;
    expect(await story.tryAll()).toEqual(ALLOWED);
  });
});

describe('asking about grants', () => {
  /** `calls` lists the methods of the HTTP requests made. */
  function openPeers({ services }) {
    const [real, calls] = [createNetwork(), []];
    const network = { request: (url, options) => (calls.push(options.method ?? 'GET'), real.request(url, options)) };
    const { signal } = new AbortController();
    return { calls, peers: new Peers({ services, network, signer: app.signer, signal, homesOf: async () => [] }) };
  }
  const fail = (error) => expect.unreachable(String(error));

  test('tells nothing to someone who lacks the signed grant', async () => {
    const home = await openProvider();
    const grantor = person('member');
    const [standing, revoked] = [await delegate(grantor, 'Read'), await delegate(grantor, 'Query')];
    for (const item of [standing, revoked, await revoke(grantor, now(), revoked)]) await send(home, grantor, item);
    const forged = (item) => {
      const copy = structuredClone(carried(item));
      copy.authorization.signature.signatures[0].signature = 'A'.repeat(86);
      return copy;
    };
    const { peers } = openPeers(home.host);
    const ask = async (grants) => (await peers.ask(home.url, GRANTS_METHOD, { grants }, GRANTS_REPLY)).answers;
    const both = [standing, revoked];
    expect(await ask(both.map(carried))).toEqual(['stands', 'ended']);
    for (const shown of [
      forged,
      ({ message }) => message.recordId,
      ({ message }) => ({ recordId: message.recordId }),
    ]) {
      expect(await ask(both.map(shown))).toEqual(['unknown', 'unknown']);
    }
    await expect(ask(Array(101).fill(carried(standing)))).rejects.toMatchObject({ status: 400 });
  });

  test('is done once for many requests', async () => {
    const [there, home] = await providers(2, { delivery: false });
    const story = await clubAt(there, tenantAt(home), [home]);
    expect(await story.query()).toBe('200');
    await story.revokeAt(home);
    const { grantors } = home.host.services;
    let asked = 0;
    const endOf = grantors.endOf.bind(grantors);
    grantors.endOf = (...args) => (asked++, endOf(...args));
    clock.aheadMs += FRESH_MS;
    expect(new Set(await Promise.all(Array.from({ length: 20 }, story.query)))).toEqual(new Set([REVOKED]));
    expect(asked).toBe(1);
  });

  test('costs a provider a few calls for a flood of grants', async () => {
    const home = await openProvider();
    const { peers, calls } = openPeers(home.host);
    const lines = new GrantClient(peers, home.host.services.clock, fail);
    const shown = carried(await delegate(person('flooder'), 'Read'));
    const heard = await Promise.all(Array.from({ length: 2_000 }, () => lines.ask(home.url, shown)));
    expect(heard.filter((each) => each === 'unasked')).toHaveLength(999);
    expect(calls).toEqual(['GET', ...Array(11).fill('POST')]);
  });

  test('costs any other host a few requests, however many endpoints name it', async () => {
    const [{ host }, stranger] = [await openProvider(), await openStranger()];
    const frozen = { services: { ...host.services, clock: { ...clock, now: () => 0 } } };
    const lines = new GrantClient(openPeers(frozen).peers, frozen.services.clock, fail);
    const shown = carried(await delegate(person('flooder'), 'Read'));
    await Promise.all(Array.from({ length: 200 }, (_, at) => lines.ask(`${stranger.url}/${at}`, shown)));
    expect(stranger.asked).toHaveLength(PROBES_PER_HOST.burst);
  });
});
