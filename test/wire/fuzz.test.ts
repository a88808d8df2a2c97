/** Every wire parser gets the frames of a real session, mutated, and arbitrary bytes. None may crash or hang. */
import { randomBytes } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { inThreadVerifier } from '../../src/crypto/verifier.js';
import { buildRequest } from '../../src/message/build.js';
import { signDescriptor } from '../../src/message/build/sign.js';
import { timestampOf } from '../../src/message/timestamp.js';
import { socketPair } from '../support/socket-pair.js';
import { Connection } from '../../src/wire/server/connection.js';
import { visitorAt } from '../../src/wire/server/visitor.js';
import { alice, bob, CHAT, configure, remove, write } from '../support/cast.js';
import { openNode, URL } from '../support/cluster.js';
import { skippingClock } from '../support/skipping-clock.js';
import { allMessages, root } from '../support/tenant.js';

const oddValues = fc.oneof(
  fc.jsonValue({ maxDepth: 2 }),
  fc.constantFrom(
    undefined,
    null,
    -1,
    0,
    0.5,
    1e21,
    2 ** 53,
    '',
    '__proto__',
    'constructor',
    '\0',
    '\ud800',
    '9'.repeat(50),
    'x'.repeat(5_000),
    [],
    {},
    [[]],
    [null],
    true,
  ),
);
const mutations = fc.record({ node: fc.nat(), value: oddValues });

/** Replaces one node of a JSON value. The insides of messages have their own tests, and would crowd out the rest. */
function mutate(json, { node, value }) {
  const holder = { json: structuredClone(json) };
  const slots = [];
  const visit = (parent) => {
    for (const [key, child] of Object.entries(parent).slice(0, 12)) {
      slots.push([parent, key]);
      if (child && typeof child === 'object' && key !== 'authorization' && !(key === 'message' && parent.messageCid))
        visit(child);
    }
  };
  visit(holder);
  const [parent, key] = slots[node % slots.length];
  parent[key] = value;
  return holder.json;
}

const role = 'thread/member';
const thread = await write(alice, 1, 'thread');
const member = await write(alice, 2, role, { parent: thread, recipient: bob.did });
const start = [await configure(alice, 0), thread, member];
const theirs = [
  ...start,
  await remove(alice, 4, member),
  await write(alice, 3, 'thread/message', { parent: thread, text: 'x'.repeat(40_000) }),
];
const ours = [
  ...start,
  await write(bob, 5, 'thread/message', { parent: thread, role }),
  await write(alice, 6, 'thread/message', { parent: thread, text: 'y'.repeat(40_000) }),
];
const scopes = [undefined, { protocol: CHAT }, { protocol: CHAT, protocolPathPrefixes: ['thread/message'] }];

async function session(clock, options?) {
  const open = () => openNode({ clock, verifier: inThreadVerifier, ...options });
  const [phone, provider] = [await open(), await open()];
  await phone.tenant.accept(ours);
  await provider.tenant.accept(theirs);
  return { phone, provider };
}

async function realRequests(clock) {
  const requests = [];
  for (const scope of scopes) {
    const { phone, provider } = await session(clock);
    await clock.until(phone.linkTo(provider, { scope }).synced());
    requests.push(...phone.wire.log.filter(({ direction }) => direction === 'up').map(({ text }) => JSON.parse(text)));
  }
  const fetch = requests.find(({ method }) => method === 'replica.fetch');
  const closure = structuredClone({ ...fetch, method: 'replica.closure', params: { ...fetch.params, skip: 0 } });
  closure.params.message.descriptor.call.rpc = closure.method;

  const signing = { signer: alice.signer, timestamp: timestampOf(clock.now()) };
  const cursor = { streamId: 's', epoch: 'e', position: '1', messageCid: thread.cid };
  const filter = { protocol: CHAT, tags: { n: { gt: 1 } }, dateCreated: { from: timestampOf(0) } };
  const plain = await Promise.all([
    buildRequest(
      'RecordsQuery',
      {
        filter,
        dateSort: 'createdDescending',
        pagination: { limit: 1, cursor: { messageCid: thread.cid, value: timestampOf(0) } },
      },
      signing,
    ),
    buildRequest('RecordsRead', { filter: { recordId: thread.message.recordId } }, signing),
    buildRequest('ProtocolsQuery', { filter: { protocol: CHAT } }, signing),
    buildRequest('MessagesRead', { messageCid: thread.cid }, signing),
    buildRequest('MessagesQuery', { filters: [{ protocol: CHAT }], cursor, limit: 1 }, signing),
    buildRequest('MessagesSync', { action: 'diff', depth: 1, hashes: { 0: '0'.repeat(64) } }, signing),
    buildRequest('MessagesSync', { action: 'leaves', prefix: '0', protocol: CHAT }, signing),
    buildRequest('MessagesSubscribe', { filters: [{ protocol: CHAT }], cursor }, signing),
    buildRequest('RecordsSubscribe', { filter }, signing),
  ]);
  const envelope = (message) => ({
    jsonrpc: '2.0',
    id: 1,
    method: `${message.descriptor.method === 'Subscribe' ? 'rpc.subscribe.' : ''}dwn.processMessage`,
    params: { target: alice.did, message },
    subscription: { id: 's' },
  });
  const control = ['rpc.ack', 'rpc.subscribe.close'].map((method) => ({
    id: 1,
    method,
    params: { cursor },
    subscription: { id: 's' },
  }));
  return [...requests, closure, ...plain.map(envelope), ...control];
}

test('the server answers every mutated or arbitrary frame, without an error of its own', async () => {
  const clock = skippingClock();
  const requests = await realRequests(clock);
  expect(new Set(requests.map(({ method }) => method)).size).toBe(12);
  const { provider } = await session(clock);
  let nonce = 0;

  /** Signed again after the change, so that the change gets past authentication. */
  async function mutated([pick, mutation]) {
    const request = mutate(requests[pick % requests.length], mutation);
    const descriptor = request?.params?.message?.descriptor;
    if (descriptor?.call?.nonce) descriptor.call.nonce = `${nonce++}`;
    if (descriptor)
      request.params.message = await signDescriptor(descriptor, { signer: alice.signer }).catch(
        () => request.params.message,
      );
    return JSON.stringify(request) ?? '';
  }

  const frames = fc.oneof(
    { weight: 9, arbitrary: fc.tuple(fc.nat(), mutations) },
    { weight: 1, arbitrary: fc.oneof(fc.uint8Array(), fc.string(), fc.json()) },
  );
  await fc.assert(
    fc.asyncProperty(frames, async (input) => {
      const frame = Array.isArray(input) ? await mutated(input) : input;
      const [client, remote] = socketPair();
      const connection = new Connection(provider.server, remote, visitorAt(URL));
      const pong = new Promise((resolve) =>
        client.listen({ frame: (text) => JSON.parse(text).id === 'ping' && resolve(), closed: () => undefined }),
      );
      await client.send(frame);
      await client.send('{"id":"ping","method":"rpc.ping"}');
      await pong;
      client.close('done');
      await connection.done;

      const { text } = await provider.server.respond(
        Array.isArray(input) ? await mutated(input) : String(frame),
        (async function* () {
          yield randomBytes(10);
        })(),
        visitorAt(URL),
      );
      expect(JSON.parse(text).jsonrpc).toBe('2.0');
      expect(provider.errors.splice(0)).toEqual([]);
    }),
    { numRuns: 1_500 * Number(process.env.RUNS ?? 1) },
  );
});

test('a link outlives any one mutated or arbitrary frame, stores nothing false, and syncs afterwards', async () => {
  const damage = fc.oneof(
    { weight: 9, arbitrary: mutations },
    { weight: 1, arbitrary: fc.oneof(fc.string(), fc.json()) },
  );
  const genuine = new Set([...ours, ...theirs].map(({ cid }) => cid));
  await fc.assert(
    fc.asyncProperty(fc.constantFrom(...scopes), fc.nat(9), damage, async (scope, victim, change) => {
      const clock = skippingClock();
      const { phone, provider } = await session(clock, { manual: true });
      let count = 0;
      const damaged = (frame) =>
        typeof change === 'string' ? change : (JSON.stringify(mutate(JSON.parse(frame), change)) ?? '');
      phone.wire.down = (frame) => (count++ === victim ? damaged(frame) : frame);

      const link = phone.linkTo(provider, { scope });
      const problems = [];
      link.on('problem', (error) => error.code === 'Internal' && problems.push(error.cause));
      await clock.until(link.synced(), 3_600_000).catch((error) => expect(error.name).toBe('ReplicaError'));
      expect(problems).toEqual([]);
      expect((await allMessages(phone.tenant)).filter(({ cid }) => !genuine.has(cid))).toEqual([]);

      phone.wire.down = (frame) => frame;
      await link.resume();
      await clock.until(link.synced(), 3_600_000);
      if (!scope) expect(await root(phone.tenant)).toBe(await root(provider.tenant));
      for (const node of [phone, provider]) await node.close();
    }),
    { numRuns: 200 * Number(process.env.RUNS ?? 1) },
  );
});
