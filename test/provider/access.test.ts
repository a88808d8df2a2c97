import { readdirSync, readFileSync } from 'node:fs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { systemClock } from '../../src/base/clock.js';
import { ROUTES } from '../../src/provider/http/routes.js';
import { WAKES_WAIT_MS } from '../../src/provider/peer-sync/wake-log.js';
import { Table } from '../../src/replica/storage/layout.js';
import { TRANSIENT, under } from '../../src/store/port.js';
import { alice, bob, CHAT } from '../support/cast.js';
import { openProvider, openSocket, request } from '../support/provider.js';
import { root } from '../support/tenant.js';
import { HISTORY, INSIDERS, news, OUTSIDERS, PUBLIC_URLS, ROWS, SECRETS } from './access-table.js';
import { pathOf, send, signedCall, TOKEN } from './support.js';

const METRICS_TOKEN = 'the-token-of-a-scraper';
const SOCKET_METHODS = ['rpc.ack', 'rpc.ping', 'rpc.subscribe.close'];

async function stage(options?) {
  const provider = await openProvider({
    tenants: [alice.did, bob.did],
    publicUrl: PUBLIC_URLS,
    adminToken: TOKEN,
    metricsToken: METRICS_TOKEN,
    ...options,
  });
  const after = systemClock.after.bind(systemClock);
  const hurried = vi
    .spyOn(systemClock, 'after')
    .mockImplementation((ms, ...rest) => after(ms === WAKES_WAIT_MS ? 0 : ms, ...rest));
  onTestFinished(() => hurried.mockRestore());
  const receipts = await provider.tenant.accept(HISTORY);
  expect(receipts.filter(({ outcome }) => outcome !== 'stored')).toEqual([]);
  return provider;
}

/** All of the store but what the provider writes of its own accord: digests, and its notes on what to deliver and what it was asked. */
async function rowsOf({
  host,
  tenant: {
    rows: { prefix },
  },
}) {
  const isOwn = (key) =>
    [prefix + Table.digest, `${prefix}${Table.extension}delivery/`, '!delivery/', TRANSIENT].some((start) =>
      key.startsWith(start),
    );
  const rows = await host.services.store.scan({ ...under(''), limit: 100_000 });
  return JSON.stringify(rows.filter(([key]) => !isOwn(key) || key.includes('/invitation/')));
}

const waysOf = ({ method, body }) =>
  method.startsWith('rpc.') ? ['socket'] : body === undefined ? ['http', 'socket'] : ['http'];

let subscriptions = 0;

/** What a request told its sender that it did not know, and whether it changed anything. */
async function attempt(provider, row, frame, way, headers?) {
  const { url, tenant } = provider;
  const before = await rowsOf(provider);
  const secrets = [...SECRETS, ...(row.secret ? [row.secret] : []), await root(tenant), await root(tenant, CHAT)];
  let answer;
  if (way === 'http') answer = await send(url, frame, { body: row.body || undefined, headers });
  else {
    const socket = await openSocket(url, { headers });
    const response = await socket.call({ ...frame, subscription: { id: 'feed' } });
    answer = { reply: response.result?.reply, error: response.error, text: JSON.stringify(response), socket };
  }
  const changed = (await rowsOf(provider)) !== before;

  if (answer.reply?.subscription) answer.text += await heardOn(answer.socket, tenant, secrets);
  answer.socket?.ws.terminate();
  // For Web5 agents, this refusal of a MessagesRead comes as an error.
  if (answer.error?.data?.status.errorCode === 'CallReplayed') answer = { reply: answer.error.data, text: answer.text };
  // An error would mean that the row is built wrongly, and so tries nothing.
  expect(answer.error).toBeUndefined();
  expect(answer.reply.status.code, answer.text).not.toBe(400);
  const told = secrets.filter((secret) => answer.text.includes(secret) && !JSON.stringify(frame).includes(secret));
  return { told, changed, status: answer.reply.status };
}

/** Writes a secret, and waits until the tenant's own subscription on the same socket has had it and a later one. */
async function heardOn(socket, tenant, secrets) {
  await socket.subscribe(
    'witness',
    await request('MessagesSubscribe', { filters: [] }, alice, Date.now() - ++subscriptions * 1000),
  );
  for (const at of [0, 0.5]) {
    const item = await news(subscriptions + at);
    secrets.push(item.cid, item.message.recordId);
    await tenant.submit(item);
    await socket.take('witness');
  }
  return JSON.stringify(socket.frames.filter(({ id }) => id === 'feed'));
}

const cases = ROWS.map((row) => [row.type ?? row.method, row]);
const isEffective = (row, { told, changed }) => (row.changes ? changed : told.length > 0);

test('the table has every method, and every type of message', async () => {
  const { replica } = await (await fetch(`${(await openProvider()).url}/info`)).json();
  const source = (room) =>
    readdirSync(new URL(`../../src/${room}`, import.meta.url), { recursive: true })
      .filter((name) => name.endsWith('.ts'))
      .map((name) => readFileSync(new URL(`../../src/${room}/${name}`, import.meta.url), 'utf8'));
  const named = ['wire', 'provider', 'delivery']
    .flatMap(source)
    .flatMap((text) => text.match(/(?<=')(rpc|dwn|replica|delivery)(\.\w+)+(?=')/g) ?? []);
  expect(new Set([...ROWS.map(({ method }) => method), ...SOCKET_METHODS])).toEqual(
    new Set([...replica.methods, ...named]),
  );
  const types = source('message').flatMap(
    (text) => text.match(/\b(Records|Protocols|Messages)[A-Z][a-z]+\b(?=: \[|')/g) ?? [],
  );
  expect(new Set(ROWS.flatMap(({ type }) => type ?? []))).toEqual(new Set(types));
});

test.each(Object.entries(OUTSIDERS))('%s reads and changes nothing', async (_, who) => {
  const provider = await stage();
  for (const [name, row] of cases) {
    // Past the transport all is the same, so one outsider tries both.
    for (const way of waysOf(row).slice(0, who === OUTSIDERS['a stranger'] ? 2 : 1)) {
      expect(await attempt(provider, row, await row.build(who, provider), way), `${name} by ${way}`).toMatchObject({
        told: [],
        changed: false,
      });
    }
  }
});

describe.each(Object.entries(INSIDERS))('%s gets through, and whoever replays that does not', (_, who) => {
  const open = cases.filter(([, { openTo = who }]) => openTo.did === who.did);
  const [reads, changes] = [false, true].map((kind) => open.filter(([, row]) => Boolean(row.changes) === kind));

  async function expectOnce(provider, name, row) {
    const frame = await row.build(who, provider);
    const first = await attempt(provider, row, frame, waysOf(row)[0]);
    expect(isEffective(row, first), `${name}: ${first.status.detail}`).toBe(true);
    for (const way of waysOf(row)) {
      const again = await attempt(provider, row, frame, way, { 'x-forwarded-for': '192.0.2.7' });
      expect(again, `${name} again by ${way}`).toMatchObject({ told: [], changed: false });
      if (!row.repeats) expect(again.status.code).toBeGreaterThan(400);
    }
  }

  test('plain reads', async () => {
    const provider = await stage();
    for (const [name, row] of reads) if (row.type) await expectOnce(provider, name, row);
  });

  test('our calls that read', async () => {
    const provider = await stage();
    for (const [name, row] of reads) if (!row.type) await expectOnce(provider, name, row);
  });

  test.each(changes)('%s', async (name, row) => expectOnce(await stage(), name, row));
});

test('a call holds only for its own method and tenant', async () => {
  const { url } = await stage();
  const call = await signedCall(PUBLIC_URLS[0], 'replica.roots', { who: bob, target: bob.did });
  const moved = { ...call, params: { ...call.params, target: alice.did } };
  for (const frame of [moved, { ...call, method: 'replica.fetch' }]) {
    expect((await send(url, frame)).reply.status.errorCode).toBe('CallInvalid');
  }
  expect((await send(url, call)).reply.status.code).toBe(200);
});

test('a read that is taken once must also be fresh, or it could be replayed once it is forgotten', async () => {
  const { url } = await stage();
  const message = await request('RecordsQuery', { filter: { protocol: CHAT } }, alice, Date.now() - 6 * 60_000);
  const { reply } = await send(url, { id: 1, method: 'dwn.processMessage', params: { target: alice.did, message } });
  expect(reply).toEqual({
    status: expect.objectContaining({ errorCode: 'RequestNotFresh' }),
    serverTime: expect.any(String),
  });
});

test.each(SOCKET_METHODS)("%s does nothing to another socket's subscription", async (method) => {
  const { url, tenant } = await stage();
  const [own, other] = [await openSocket(url), await openSocket(url)];
  await own.subscribe('feed', await request('MessagesSubscribe', { filters: [] }));
  await other.call({ method, params: { frames: 1 }, subscription: { id: 'feed' } });
  await tenant.submit(await news(0));
  expect((await own.take('feed'))[0].result.subscription.type).toBe('event');
  expect(other.frames).toEqual([]);
});

/** For each route, the tokens that open it. `POST /` is the table above. test/clients has those that are off. */
const OPENED_BY = {
  'POST /': 'anyone',
  'GET /info': 'anyone',
  'GET /health': 'anyone',
  'GET /registration/terms-of-service': 'off',
  'GET /registration/proof-of-work': 'off',
  'POST /registration': 'off',
  'GET /metrics': [TOKEN, METRICS_TOKEN],
  'GET /admin/tenants': [TOKEN],
  'GET /admin/tenants/:did': [TOKEN],
  'PUT /admin/tenants/:did': [TOKEN],
  'PUT /admin/tenants/:did/limits': [TOKEN],
  'POST /admin/tenants/:did/suspend': [TOKEN],
  'DELETE /admin/tenants/:did': [TOKEN],
  'GET /admin/overview': [TOKEN],
  'GET /admin/tenants/:did/inspect': [TOKEN],
  'POST /admin/tenants/:did/links/pause': [TOKEN],
  'POST /admin/tenants/:did/links/resume': [TOKEN],
  'POST /admin/tenants/:did/links/repair': [TOKEN],
  'GET /admin/inspector': 'anyone',
  'GET /admin/inspector/': 'anyone',
  ...Object.fromEntries(
    readdirSync(new URL('../../src/provider/inspector/page', import.meta.url)).map((name) => [
      `GET /admin/inspector/${name.replace(/ts$/, 'js')}`,
      'anyone',
    ]),
  ),
};

test('the table has every route', () => {
  expect(Object.keys(OPENED_BY).sort()).toEqual(ROUTES.map(({ method, path }) => `${method} ${path}`).sort());
});

test.each([
  ['has tokens', {}],
  ['has none', { adminToken: undefined, metricsToken: undefined }],
])('no route of a provider that %s names a tenant or changes anything without its token', async (_, options) => {
  const provider = await stage(options);
  const before = await rowsOf(provider);
  const signed = [INSIDERS['the tenant'], ...Object.values(OUTSIDERS)].map((who) => ROWS[0].build(who));
  const credentials = [
    ...['', 'undefined', TOKEN.slice(0, -1), `${TOKEN}x`, TOKEN.toUpperCase(), TOKEN, METRICS_TOKEN].map((token) => ({
      token,
      headers: { authorization: `Bearer ${token}` },
    })),
    { headers: { authorization: TOKEN, cookie: `token=${TOKEN}`, 'x-forwarded-for': '127.0.0.1' } },
    ...(await Promise.all(signed)).map((frame) => ({ headers: { 'dwn-request': JSON.stringify(frame) } })),
  ];
  for (const [name, openers] of Object.entries(OPENED_BY).slice(1)) {
    const [method, path] = name.split(' ');
    for (const { token, headers } of credentials) {
      if (!('adminToken' in options) && Array.isArray(openers) && openers.includes(token)) continue;
      const response = await fetch(`${provider.url}${path.replace('/:did', pathOf(alice))}?erase=true`, {
        method,
        headers,
      });
      expect([name, response.status]).toEqual([name, { anyone: 200, off: 404 }[openers] ?? 401]);
      expect(await response.text()).not.toMatch(new RegExp(`${alice.did}|${bob.did}|${TOKEN}|${METRICS_TOKEN}`));
    }
  }
  expect(await rowsOf(provider)).toBe(before);
});

test('each token opens its routes', async () => {
  const { url } = await stage();
  for (const [name, openers] of Object.entries(OPENED_BY).filter(([, each]) => Array.isArray(each))) {
    const [method, path] = name.split(' ');
    for (const token of openers) {
      const response = await fetch(url + path.replace('/:did', pathOf(alice)), {
        method,
        headers: { authorization: `Bearer ${token}` },
      });
      expect([name, response.status, response.headers.get('access-control-allow-origin')]).toEqual([name, 200, null]);
      await response.text();
    }
  }
});
