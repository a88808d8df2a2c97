/** What a reader can find out about the messages that it may not read. */
import { expect, test } from 'vitest';
import { millisOf } from '../../src/message/timestamp.js';
import { compareTokens } from '../../src/message/token.js';
import { positionIn } from '../../src/wire/server/cursors.js';
import { batchesOf } from '../../src/wire/protocol/protocol.js';
import { request } from '../conformance/support.js';
import { alice, bob, CHAT, chat, configure, dave, grant, minute, remove, update, write } from '../support/cast.js';
import { settableClock } from '../support/tenant.js';
import { callsTo, openPhone, openProvider } from './sockets.js';
import { ask, conversation, join, MESSAGES, POLLS, polls, say } from './stories.js';
import { eventually } from './support.js';

const may = (method, protocol) => grant(alice, 2, bob, { interface: 'Messages', method, protocol });
const noise = (count, from) => Promise.all(Array.from({ length: count }, (_, at) => write(alice, from + at / 1000)));
const now = () => new Date().toISOString().replace('Z', '000Z');

/** A plain DWN request or write. A subscription's frames gather in the result. */
async function send(socket, { message, data }) {
  const params = JSON.stringify({
    target: alice.did,
    message,
    encodedData: data && Buffer.from(data).toString('base64url'),
  });
  if (message.descriptor.method !== 'Subscribe') return socket.call('dwn.processMessage', params);
  const frames = [];
  const listener = { frame: (frame) => frames.push(frame), ended: () => undefined };
  return { ...(await socket.subscribe('rpc.subscribe.dwn.processMessage', params, listener)), frames };
}

const asking = (type, fields, granted?) => request(bob, now(), type, fields, { grantId: granted?.message.recordId });
const inChat = { filters: [{ protocol: CHAT }] };

test('tenants that differ in what a grantee may not read send it the same frames and cursors', async () => {
  const { all, thread } = await conversation();
  const [mayRead, mayQuery] = [await may('Read', CHAT), await may('Query', CHAT)];
  const [first, second] = [await say(bob, 20, thread), await say(bob, 21, thread)];
  const hidden = await noise(230, 30);
  const start = Date.now();

  async function heardFrom(others) {
    const clock = settableClock(start);
    const provider = await openProvider([...all.slice(0, 2), ...others.slice(20), ...all.slice(2), mayRead, mayQuery], {
      clock,
    });
    const add = async (...items) => ((clock.time += 10), provider.tenant.accept(items));
    const { remote, socket, stream } = await callsTo(provider, { protocol: CHAT }, [mayRead]);
    const frames = await stream();
    const plain = await send(socket, await asking('RecordsSubscribe', { filter: { protocol: CHAT } }));

    await add(...others.slice(0, 5));
    await add(first, ...others.slice(5, 10), second);
    await eventually(() => expect([frames.length, plain.frames.length]).toEqual([3, 2]));
    await add(...others.slice(10, 20));
    const { head } = await remote.roots();
    await eventually(() => expect(frames).toHaveLength(4));
    const listed = await send(socket, await asking('MessagesQuery', { ...inChat, cidsOnly: true }, mayQuery));
    const gap = await send(
      socket,
      await asking('MessagesQuery', { ...inChat, cursor: { ...head, epoch: 'e' } }, mayQuery),
    );

    const cursors = frames.map(({ cursor }) => cursor);
    expect(cursors.slice(1).map((cursor, at) => compareTokens(cursor, cursors[at]))).toEqual([1, 1, 1]);
    expect(compareTokens(cursors[3], head)).toBe(1);
    expect(positionIn(provider.tenant, cursors[3])).toBe(provider.tenant.log.position);
    expect([listed.entries.length, gap.error.reason]).toEqual([8, 'epoch_mismatch']);

    // What is left out here is random, or a keyed hash.
    const known = new Set([...all, mayRead, mayQuery, first, second, ...hidden].map(({ cid }) => cid));
    return JSON.stringify([frames, plain.frames, head, listed, gap], (key, value) => {
      if (key === 'position' || key === 'seq') return value.replace(/\d{24}$/, '…');
      return key === 'streamId' || key === 'epoch' || (key === 'messageCid' && !known.has(value)) ? '' : value;
    });
  }
  expect(await heardFrom(hidden)).toBe(await heardFrom([]));
});

test("a grantee's quiet scope outlasts the trimming of others' writes", async () => {
  const mayRead = await may('Read', CHAT);
  const [provider, phone] = [
    await openProvider([...(await conversation()).all, mayRead]),
    await openPhone({ who: bob }),
  ];
  const link = phone.linkTo(provider, MESSAGES, [mayRead]);
  await link.synced();
  await provider.tenant.accept(await noise(10, 30));
  await link.synced();
  await link.pause();
  await provider.tenant.log.trim(Infinity);

  const states = [];
  link.on('state', ({ to }) => states.push(to));
  await link.resume();
  await link.synced();
  expect(states).toEqual(['initial', 'live']);
});

test.each(['our stream', 'MessagesQuery', 'RecordsSubscribe'])(
  '%s resumes from the cursors that were given, and from no guess',
  async (method) => {
    const { all, thread, message } = await conversation();
    const [mayRead, mayQuery, [secret], later] = [
      await may('Read', CHAT),
      await may('Query', CHAT),
      await noise(1, 30),
      await say(bob, 40, thread),
    ];
    const provider = await openProvider([mayRead, mayQuery, ...all]);
    const { log } = provider.tenant;
    const logged = async (item) => (await provider.tenant.accept([item]), log.tokenAt(log.position));
    const [readable, unreadable] = [await log.tokenAt(log.position), await logged(secret)];
    expect(readable.messageCid).toBe(message.cid);
    const [newer, { remote, socket, stream }] = [await logged(later), await callsTo(provider, MESSAGES, [mayRead])];
    const { head } = await remote.roots();

    const outcomeOf = async (cursor) => {
      if (method === 'our stream')
        return stream(cursor).then(
          () => 200,
          ({ gap }) => gap.reason,
        );
      const asked =
        method === 'MessagesQuery'
          ? asking(method, { ...inChat, cursor }, mayQuery)
          : asking(method, { filter: { protocol: CHAT }, cursor });
      const { status, error } = await send(socket, await asked);
      return error?.reason ?? status.code;
    };
    expect(await outcomeOf(head)).toBe(200);
    const guesses = [
      readable,
      unreadable,
      newer,
      { ...head, messageCid: later.cid },
      { ...head, position: String(BigInt(head.position) - 1n) },
    ];
    for (const guess of guesses) expect(await outcomeOf(guess)).toBe('epoch_mismatch');
  },
);

test('a direct write is refused alike whether a record that its author may not read is absent, gone or unfit', async () => {
  const { all, version, thread, message } = await conversation();
  const [gone, flat] = [await write(alice, 3, 'thread'), await write(alice, 3)];
  const under = (who, { message: { recordId } }) => write(who, 20, 'thread/message', { parentContextId: recordId });
  const records = [...all, gone, flat, await remove(alice, 4, gone)];
  const repliesTo = async (items, probes) => {
    const { socket } = await callsTo(await openProvider(items, { clock: settableClock(millisOf(minute(30))) }), {}, []);
    return Promise.all(probes.map((probe) => send(socket, probe)));
  };

  const probes = [
    await under(dave, gone),
    await under(dave, flat),
    await remove(dave, 20, gone),
    await update(dave, 20, thread),
  ];
  const replies = await repliesTo(records, probes);
  expect(replies).toEqual(await repliesTo([version], probes));
  expect(replies.map(({ status }) => status.code)).toEqual([400, 400, 404, 401]);

  const told = await repliesTo(
    [...records, await remove(alice, 15, message)],
    [await under(alice, gone), await remove(bob, 20, message)],
  );
  expect(told.map(({ status }) => status.detail)).toEqual([
    expect.stringMatching(/is gone/),
    expect.stringMatching(/already gone/),
  ]);
});

test.each([[['Read']], [['Read', 'Sync']]])(
  'a push with %j gets the same receipts whether what it needs of another protocol is absent, gone or unfit',
  async (methods) => {
    const grants = await Promise.all(methods.map((method) => may(method, POLLS)));
    const [thread, gone, flat] = [
      await write(alice, 1, 'thread'),
      await write(alice, 2, 'thread'),
      await write(alice, 2),
    ];
    const member = await join(alice, 3, thread, bob);
    const open = [await configure(alice, 0, chat), await configure(alice, 0, polls), thread, ...grants];
    const hidden = [gone, flat, member, await remove(alice, 4, gone), await remove(alice, 4, member)];
    const probes = [
      await ask(bob, 20, gone),
      await ask(bob, 20, { message: { contextId: flat.message.recordId } }),
      await ask(bob, 20, thread),
    ];
    const [{ json }] = batchesOf(
      probes.map(({ cid, message }) => ({ stored: { cid, text: JSON.stringify(message), state: {} } })),
      Infinity,
    );

    const answerOf = async (items) => {
      const { remote } = await callsTo(await openProvider(items), { protocol: POLLS }, grants);
      return remote.push({ cids: probes.map(({ cid }) => cid), json });
    };
    const answer = await answerOf([...open, ...hidden]);
    expect(answer).toEqual(await answerOf(open));
    expect(answer.receipts.map(({ refusal }) => refusal.status)).toEqual([400, 400, 401]);
  },
);
