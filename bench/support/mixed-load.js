// A device with two replicas, whose subscriptions and scoped links come and go. It takes one step each time it is told to.
import { randomBytes, randomInt } from 'node:crypto';
import { once } from 'node:events';
import { join } from 'node:path';
import { WebSocket } from 'ws';
import { openReplica } from '../../dist/index.js';
import { signDescriptor } from '../../dist/message/build/sign.js';
import { timestampOf } from '../../dist/message/timestamp.js';
import { CHAT, definition, owner } from './chat.js';

const THREADS = 20;
/** Of the records that it may yet update or delete. */
const MAX_REMEMBERED = 100;

const [folder, url] = process.argv.slice(2);
const open = (name) => openReplica({ identity: owner.identity, location: join(folder, name) });
const pick = (items) => items[randomInt(items.length)];

const [writer, follower] = [await open('writer'), await open('follower')];
await writer.configureProtocol(definition);
const threads = [];
while (threads.length < THREADS) {
  threads.push((await writer.write({ protocol: CHAT, protocolPath: 'thread', data: 'a thread' })).contextId);
}
const links = [writer.sync(url), follower.sync(url, { scope: { protocol: CHAT } })];
const records = [];

async function post(bytes) {
  const where = { protocol: CHAT, protocolPath: 'thread/message', parentContextId: pick(threads) };
  const { recordId } = await writer.write({ ...where, data: randomBytes(bytes) });
  if (records.push(recordId) > MAX_REMEMBERED) records.shift();
}

async function subscribeOverSocket() {
  const timestamp = timestampOf(Date.now());
  const descriptor = {
    interface: 'Records',
    method: 'Subscribe',
    messageTimestamp: timestamp,
    filter: { protocol: CHAT },
  };
  const params = { target: owner.did, message: await signDescriptor(descriptor, { signer: owner.signer, timestamp }) };
  const socket = new WebSocket(url.replace('http', 'ws'));
  await once(socket, 'open');
  const method = 'rpc.subscribe.dwn.processMessage';
  socket.send(JSON.stringify({ jsonrpc: '2.0', id: 1, method, params, subscription: { id: 'events' } }));
  const [reply] = await once(socket, 'message');
  if (JSON.parse(reply).result?.reply.status.code !== 200) throw new Error(`A subscription is refused: ${reply}`);
  await post(50);
  socket.terminate();
}

async function subscribeInApp() {
  const end = follower.subscribe({ protocol: CHAT }, () => undefined);
  await post(50);
  end();
}

/** A second link of the follower, for one thread. */
async function visit() {
  const link = follower.sync(url, { scope: { protocol: CHAT, contextIdPrefixes: [pick(threads)] } });
  await link.synced();
  await link.close();
}

const KINDS = [
  ['writes', 8, () => post(50)],
  ['updates', 4, () => writer.update(pick(records), { data: randomBytes(50) })],
  ['deletes', 2, () => writer.delete(records.splice(randomInt(records.length), 1)[0])],
  ['blobs', 1, () => post(pick([40_000, 40_000, 300_000, 1_000_000]))],
  ['subscriptions over a socket', 2, subscribeOverSocket],
  ['subscriptions in the app', 2, subscribeInApp],
  ['scoped links', 1, visit],
];
const DECK = KINDS.flatMap((kind) => Array(kind[1]).fill(kind));
const done = { reconnects: 0 };
for (const link of links) link.on('resubscribed', () => done.reconnects++);

async function step() {
  const [name, , take] = records.length === 0 ? KINDS[0] : pick(DECK);
  await take();
  done[name] = (done[name] ?? 0) + 1;
}

async function settle() {
  const roots = [];
  for (const link of links) roots.push((await link.synced()).root);
  if (roots[0] !== (await writer.status()).root) throw new Error('The writer and its link name different roots.');
  return done;
}

process.on('message', async (order) => {
  if (order === 'step') process.send({ stepped: await step().then(() => true) });
  if (order === 'settle') process.send({ settled: await settle() });
});
process.channel.ref();
process.send({ ready: true });
