import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { onTestFinished } from 'vitest';
import { WebSocket } from 'ws';
import { decodeFrame } from '../../../src/atproto/firehose/frames.js';
import { serveRelay } from '../../../src/atproto/relay/relay.js';
import { openStore } from '../../../src/store/open.js';
import { startPlc, startService } from './network.js';
import { TestRepo } from './repos.js';

export const TOKEN = 'the-relay-admin-token';

export const write = (rkey, collection = 'com.example.post', record: object | null = { text: String(rkey) }) => ({
  path: `${collection}/${rkey}`,
  record,
});

/** Asking the relay costs more than most of what is waited for, so it asks ever less often, unless it moves time. */
export async function eventually(holds, meanwhile?) {
  const deadline = Date.now() + 60_000;
  for (let pauseMs = 2; !(await holds()); pauseMs = Math.min(pauseMs * 2, 64)) {
    if (Date.now() > deadline) throw new Error(`It never came true: ${holds}`);
    meanwhile?.();
    await sleep(meanwhile ? 10 : pauseMs);
  }
}

/** Stands still but for `skip`, so that nothing happens merely because the machine is slow. */
function skippedClock() {
  const timers = new Set();
  let time = Date.now();
  const skip = (ms) => {
    time += ms;
    for (const timer of [...timers]) if (timer.due <= time && timers.delete(timer)) timer.action();
  };
  const after = (delayMs, action) => {
    const timer = { due: time + delayMs, action };
    timers.add(timer);
    if (delayMs <= 0) setImmediate(skip, 0);
    return () => void timers.delete(timer);
  };
  return { now: () => time, after, skip };
}

/** A caller of the relay at `url`. */
export function clientOf(url) {
  const answer = async (response) => ({ http: response.status, ...(await response.json()) });
  const sync = (method, params) => `${url}/xrpc/com.atproto.sync.${method}?${new URLSearchParams(params)}`;
  const post = (path, body, headers) =>
    fetch(url + path, { method: 'POST', headers, body: JSON.stringify(body) }).then(answer);
  const client = {
    url,
    sync,
    query: (method, params = {}) => fetch(sync(method, params), { redirect: 'error' }).then(answer),
    crawl: (hostname) => post('/xrpc/com.atproto.sync.requestCrawl', { hostname }, {}),
    admin: (path, body, token = TOKEN) => post(`/admin/${path}`, body, { authorization: `Bearer ${token}` }),
    listed: async (collection) =>
      (await client.query('listReposByCollection', { collection })).repos.map(({ did }) => did),
    hostOf: (service) => client.query('getHostStatus', { hostname: new URL(service.url).host }),
    async metric(series) {
      const text = await (await fetch(`${url}/metrics`, { headers: { authorization: `Bearer ${TOKEN}` } })).text();
      const line = text.split('\n').find((each) => each.startsWith(`at_relay_${series} `));
      return Number(line?.split(' ').at(-1) ?? 0);
    },
    /** Resolves once the relay has stored all that the service has sent. */
    heard: (service) => eventually(async () => ((await client.hostOf(service)).seq ?? 0) === service.seq),

    async subscribe(cursor?) {
      const socket = new WebSocket(
        sync('subscribeRepos', cursor === undefined ? {} : { cursor }).replace('http', 'ws'),
      );
      const frames = [];
      let taken = 0;
      socket.on('message', (bytes) => frames.push(decodeFrame(bytes)));
      const closed = new Promise((resolve) => socket.on('close', resolve));
      await once(socket, 'open');
      socket.on('error', () => undefined);
      onTestFinished(() => socket.terminate());
      /** What has come since the last call, once the relay has heard these services and this has the relay's newest. */
      const news = async (...services) => {
        for (const service of services) await client.heard(service);
        const newest = await client.metric('seq');
        await eventually(() => (frames.at(-1)?.seq ?? 0) >= newest);
        return frames.slice(taken, (taken = frames.length)).map(summary);
      };
      return { socket, frames, closed, news };
    },
  };
  return client;
}

export function summary({ type, name, body, active, status }) {
  return [type, name ?? body.rev, type === '#account' && (status ?? (active ? 'active' : 'inactive'))]
    .filter(Boolean)
    .join(' ');
}

export const commitsOf = (...payloads) => payloads.map(({ rev }) => `#commit ${rev}`);

/** A PLC directory, a host, and a relay that follows it. All of it ends with the test. */
export async function relayWorld() {
  const clock = skippedClock();
  const [plc, store] = await Promise.all([startPlc(), openStore()]);
  const [relays, stops] = [[], [plc.stop, () => store.close()]];
  onTestFinished(async () => {
    for (const relay of relays) await relay.close();
    for (const stop of stops) await stop();
  });
  const world = {
    clock,
    plc,
    store,
    log: [],
    async service() {
      const service = await startService();
      stops.push(service.stop);
      return service;
    },
    /** An account on the host. Its first commit is not sent. */
    account(host = world.pds, options = {}) {
      // Each has revisions of its own, so that they tell whose a commit is.
      const offsetMs = plc.documents.size;
      const repo = new TestRepo({ now: () => clock.now() + offsetMs, ...options });
      plc.publish(repo, host.url);
      host.repos.set(repo.did, repo);
      return repo;
    },
    /** Commits and sends. */
    commit(repo, writes, host = world.pds) {
      const payload = repo.commit(writes);
      host.send('#commit', payload);
      return payload;
    },
    async relay({ store: own = store, ...options } = {}) {
      const log = { write: (line) => void world.log.push(JSON.parse(line)) };
      const usual = { port: 0, upstreams: [world.pds.url], plcUrl: plc.url, adminToken: TOKEN, clock, log };
      const relay = await serveRelay(own, { ...usual, ...options });
      relays.push(relay);
      return { ...clientOf(relay.url), close: relay.close };
    },
    /** Lets the relay's time pass until it holds. */
    later: (holds) => eventually(holds, () => clock.skip(500)),
  };
  world.pds = await world.service();
  return world;
}
