/** Real provider processes on one database. CLUSTER_WRITES=<n> makes each phase longer. */
import { once } from 'node:events';
import { expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket } from 'ws';
import { openReplica } from '../../src/index.js';
import { startProvider } from '../../src/provider/index.js';
import { shardOf } from '../../src/replica/storage/layout.js';
import { fileRecord } from '../cli/support.js';
import { openProxy } from '../e2e/proxy.js';
import { alice, bob, carol, dave, write } from '../support/cast.js';
import { run, serve } from '../support/cli.js';
import { describePostgres, PASSWORD } from '../support/postgres.js';
import { post, request, rpc } from '../support/provider.js';

/** Of each writer. */
const WRITES_PER_PHASE = Number(process.env.CLUSTER_WRITES ?? 6);
const OWNERS = [alice, bob, carol];
const until = (check) => vi.waitFor(check, { timeout: 100_000, interval: 50 });

/** Each process is behind a port of the test's own, which outlives it. */
async function startNode(args) {
  const door = await openProxy();
  const node = {
    url: door.url,
    outputs: [],
    async start() {
      node.process = await serve(args);
      node.outputs.push(node.process.output);
      door.aimAt(node.process.url);
    },
    async kill() {
      door.aimAt(undefined);
      await node.process.kill('SIGKILL');
    },
  };
  onTestFinished(() => node.kill().then(door.close));
  await node.start();
  return node;
}

/** Each write goes to the next process, and is sent again until one has answered for it. */
function writerFor(nodes, who, lane) {
  const acknowledged = [];
  let turn = lane;
  const writeOne = async () => {
    const at = lane * 1e5 + acknowledged.length;
    const item = await (who === alice && at % 10 === 3
      ? fileRecord(new Uint8Array(300_000).fill(at), at)
      : write(who, at));
    await until(async () => {
      const { reply } = await post(nodes[turn++ % nodes.length].url, item.message, item.data, who.did);
      expect([202, 409]).toContain(reply?.status.code);
    });
    acknowledged.push(item.message.recordId);
  };
  return { who, acknowledged, writeOne };
}

/** Whenever its socket or subscription ends, it goes on at the next process with the last token that it got. */
async function keepFollowing(nodes, who, first) {
  const follower = { events: [], gaps: [], subscriptions: 0, isStopped: false };
  let socket;
  const followAt = async (url) => {
    const message = await request('MessagesSubscribe', { filters: [], cursor: follower.events.at(-1)?.cursor }, who);
    const subscription = { id: 'feed' };
    const ws = (socket = new WebSocket(url.replace('http', 'ws')));
    const send = (frame) => ws.send(JSON.stringify({ jsonrpc: '2.0', id: 'ack', ...frame, subscription }));
    ws.on('open', () => send({ ...rpc(message, who.did), method: 'rpc.subscribe.dwn.processMessage' }));
    ws.on('message', (frame) => {
      const { id, result, error } = JSON.parse(frame);
      const [status, told] = [result?.reply?.status, result?.subscription];
      if (status?.code === 410) follower.gaps.push(result.reply);
      if (id === 'one' && status?.code === 200) follower.subscriptions++;
      else if (id === 'one' || (id === 'feed' && (error || !['event', 'eose'].includes(told?.type)))) ws.terminate();
      if (told?.type !== 'event') return;
      follower.events.push({ cursor: told.cursor, recordId: told.event.message.recordId });
      send({ method: 'rpc.ack', params: { cursor: told.cursor } });
    });
    await once(ws, 'close').catch(() => undefined);
  };
  void (async () => {
    for (let turn = first; !follower.isStopped; turn++) await followAt(nodes[turn % nodes.length].url);
  })();
  onTestFinished(() => ((follower.isStopped = true), socket.terminate()));
  await until(() => expect(follower.subscriptions).toBe(1));
  return follower;
}

/** Dave's other provider. It may not call a loopback address, so only the cluster's own link can bring what it is given. */
async function delegateToPeer(clusterUrl) {
  const peer = await startProvider({ port: 0, tenants: [dave.did], logLevel: 'silent' });
  onTestFinished(peer.close);
  const device = await openReplica({ identity: dave.identity });
  const { failed } = await device.registerSyncDelegation({ providers: [clusterUrl, peer.url] });
  await device.close();
  expect(failed).toEqual([]);

  let at = 0;
  return async function expectPulledInto({ url }) {
    const { message, data } = await write(dave, at++);
    await post(peer.url, message, data, dave.did);
    const read = await request('RecordsRead', { filter: { recordId: message.recordId } }, dave);
    await until(async () => expect((await post(url, read, undefined, dave.did)).reply.status.code).toBe(200));
  };
}

describePostgres('three processes on one database', (postgres) => {
  test('under load, killed in turn, and with the database restarted, they lose and skip nothing', async () => {
    const data = await postgres.database('lease_ms=1000');
    const args = ['--data', data, '--allow-private', ...[...OWNERS, dave].flatMap(({ did }) => ['--tenant', did])];
    const nodes = await Promise.all([0, 1, 2].map(() => startNode(args)));
    const followers = await Promise.all(OWNERS.map((who, at) => keepFollowing(nodes, who, at)));
    const writers = [alice, alice, bob, bob, carol, carol].map((who, lane) => writerFor(nodes, who, lane));

    // A device that knows one address, behind which the process changes.
    const balancer = await openProxy(nodes[0].url);
    const device = await openReplica({ identity: alice.identity });
    onTestFinished(() => device.close().then(balancer.close));
    const link = device.sync(balancer.url);
    const repairs = [];
    link.on('state', ({ reason }) => reason === 'gap' && repairs.push(reason));
    const fromDevice = [];

    /** All write without a pause, and the blow falls a third of the way through. */
    const during = async (blow) => {
      let struck;
      const writing = writers.map(async ({ writeOne }) => {
        for (let count = 0; count < WRITES_PER_PHASE; count++) {
          if (count >= WRITES_PER_PHASE / 3) struck ??= blow();
          await writeOne();
        }
      });
      fromDevice.push((await device.write({ data: `phase ${fromDevice.length}` })).recordId);
      await Promise.all(writing);
      return struck;
    };
    const expectPulledInto = await delegateToPeer(balancer.url);
    const leaseKey = `!shared/lease/sync/part/${shardOf(dave.did)}`;
    const davesLease = () => postgres.sql(data, `SELECT value FROM dwn_replica.rows WHERE key = '${leaseKey}'`);
    await Promise.all([link.synced(), expectPulledInto(nodes[0])]);
    const firstLease = await davesLease();
    // A follower that has no token yet would go on from the present.
    await Promise.all(writers.map(({ writeOne }) => writeOne()));
    await until(() => expect(followers.map(({ events }) => events.length)).toEqual([2, 2, 2]));

    for (const [at, node] of nodes.entries()) {
      const next = nodes[(at + 1) % nodes.length];
      balancer.aimAt(next.url);
      await during(node.kill);
      await expectPulledInto(next);
      await node.start();
    }
    expect(await davesLease()).not.toEqual(firstLease);
    await during(() => postgres.crash().then(postgres.start));
    await expectPulledInto(nodes[0]);
    const checked = await during(() => run(['check', '--data', data, '--json']));
    expect(checked.json).toMatchObject({ ok: true, tenants: 4 });

    await link.synced();
    const { tenants } = (await run(['status', '--data', data, '--json'])).json;
    for (const [at, who] of OWNERS.entries()) {
      const { events, gaps } = followers[at];
      const written = writers.flatMap((writer) => (writer.who === who ? writer.acknowledged : []));
      if (who === alice) written.push(...fromDevice);
      await until(() => expect(new Set(events.map(({ recordId }) => recordId))).toEqual(new Set(written)));
      expect(gaps).toEqual([]);
      expect(followers[at].subscriptions).toBeGreaterThan(1);
      expect(events.map(({ cursor }) => cursor.position)).toEqual(written.map((_, index) => String(index + 1)));
      expect(new Set(events.map(({ cursor }) => cursor.streamId + cursor.epoch)).size).toBe(1);
      expect(tenants.find(({ did }) => did === who.did).messages).toBe(written.length);
    }
    expect((await device.status()).root).toBe(tenants.find(({ did }) => did === alice.did).root);
    expect(repairs).toEqual([]);
    expect(JSON.stringify(nodes.map(({ outputs }) => outputs))).not.toContain(PASSWORD);
  }, 300_000);
});
