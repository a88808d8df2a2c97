/** Who may search and read: accepted contexts, and the paths that are delivered by subscription. */
import { expect, test } from 'vitest';
import { buildRequest } from '../../src/message/build.js';
import { timestampOf } from '../../src/message/timestamp.js';
import { processMessage } from '../../src/wire/dwn/process.js';
import { subscribeMessage } from '../../src/wire/dwn/subscribe.js';
import { alice, bob, carol, carried, CHAT, configure, consent, dave, grant, remove, write } from '../support/cast.js';
import { openProvider, openSocket } from '../support/provider.js';
import { openTenant } from '../support/tenant.js';

const MEMBER = 'thread/member';
const reads = (role) => ({ role, can: ['read'] });
const anyone = { who: 'anyone', can: ['read'] };
const feed = (...$actions) => ({ $delivery: 'subscribe', $actions });

const definition = (news = feed(anyone)) => ({
  protocol: CHAT,
  published: true,
  types: { admin: {}, thread: {}, member: {}, message: {}, post: {}, poll: {}, news: {}, secret: {} },
  structure: {
    admin: { $role: true },
    thread: {
      member: { $role: true },
      message: { $actions: [reads(MEMBER), reads('admin'), anyone] },
      post: feed(reads(MEMBER)),
      poll: feed(reads(MEMBER)),
      secret: feed(reads('admin')),
      news,
    },
  },
});

async function threadOf(owner, at = 1) {
  const thread = await write(owner, at, 'thread');
  const records = { thread, member: await write(owner, at + 1, MEMBER, { parent: thread, recipient: carol.did }) };
  for (const name of ['message', 'post', 'poll', 'secret', 'news']) {
    records[name] = await write(owner, at + 2, `thread/${name}`, { parent: thread });
  }
  return { ...records, all: [await configure(owner, 0, definition()), ...Object.values(records)] };
}

const signed = (type, filter, who, options = {}) =>
  buildRequest(type, { filter }, { signer: who?.signer, timestamp: timestampOf(Date.now()), ...options });
const ask = async (tenant, ...request) => (await processMessage(tenant, { message: await signed(...request) })).reply;
const idsOf = (...items) => items.map(({ message }) => message.recordId).sort();

const idsIn = ({ status, entries }) => entries?.map(({ recordId }) => recordId).sort() ?? status.errorCode;
const found = async (tenant, filter, who, options?) =>
  idsIn(await ask(tenant, 'RecordsQuery', { protocol: CHAT, ...filter }, who, options));

/** The first page of a subscription. */
async function fed(tenant, filter, { signer }, options) {
  const fields = { filter: { protocol: CHAT, ...filter }, pagination: { limit: 100 } };
  const signing = { signer, timestamp: timestampOf(Date.now()), ...options };
  return idsIn((await subscribeMessage(tenant, await buildRequest('RecordsSubscribe', fields, signing))).reply);
}

test('a role without a path subscribes to the feeds that it may read, in its context and its grant', async () => {
  const [mine, other] = [await threadOf(alice), await threadOf(alice, 5)];
  const scope = { interface: 'Records', method: 'Subscribe', protocol: CHAT, protocolPath: 'thread/poll' };
  const delegatedGrant = carried(await grant(carol, 0, dave, scope, { delegated: true }));
  const tenant = await openTenant();
  await tenant.accept([...mine.all, ...other.all, await remove(alice, 9, other.member)]);
  const inThread = ({ thread }) => ({ contextId: thread.message.contextId });
  const role = MEMBER;

  expect(await fed(tenant, inThread(mine), carol, { role })).toEqual(idsOf(mine.post, mine.poll, mine.news));
  expect(await fed(tenant, inThread(mine), dave, { role, delegatedGrant })).toEqual(idsOf(mine.poll));
  expect(await fed(tenant, inThread(other), carol, { role })).toBe('ProtocolAuthorizationMatchingRoleRecordNotFound');
  expect(await fed(tenant, inThread(mine), dave, { role })).toBe('ProtocolAuthorizationMatchingRoleRecordNotFound');
  expect(await fed(tenant, {}, carol, { role })).toBe('ProtocolAuthorizationMissingContextId');
  expect(await found(tenant, inThread(mine), carol, { role })).toBe('RecordsQueryFilterMissingRequiredProperties');
});

test.each(['RecordsQuery', 'RecordsSubscribe'])(
  'a %s with a role needs a path where none is for subscribers',
  async (type) => {
    const tenant = await openTenant();
    await tenant.accept([await configure(alice, 0)]);
    const message = await signed(type, { protocol: CHAT }, carol, { role: MEMBER });
    const { reply } = await (type === 'RecordsQuery'
      ? processMessage(tenant, { message })
      : subscribeMessage(tenant, message));
    expect(reply.status).toMatchObject({ code: 400, errorCode: `${type}FilterMissingRequiredProperties` });
  },
);

test('anyone searches and follows a subscribe path that anyone may read, until the rule goes', async () => {
  const { all, thread, news } = await threadOf(alice);
  const { tenant, url } = await openProvider();
  await tenant.accept(all);
  for (const who of [dave, undefined]) {
    expect(await found(tenant, {}, who)).toEqual(idsOf(news));
    expect(await found(tenant, { published: false }, who)).toEqual(idsOf(news));
    expect(await found(tenant, { protocolPath: 'thread/message' }, who)).toEqual([]);
  }

  const socket = await openSocket(url);
  await socket.subscribe('feed', await signed('RecordsSubscribe', { protocol: CHAT }));
  const next = async () => (await socket.take('feed'))[0].result.subscription.event.message.recordId;
  const post = (at, options?) => write(alice, at, 'thread/news', { parent: thread, ...options });
  const [open, closed, published] = [await post(10), await post(12), await post(13, { published: true })];
  await tenant.accept([open]);
  expect(await next()).toBe(open.message.recordId);
  await tenant.accept([await configure(alice, 11, definition({ $delivery: 'subscribe' })), closed, published]);
  expect(await next()).toBe(published.message.recordId);
});

test("an accepted context shows to the tenant and its parties, and by none of the tenant's roles or rules", async () => {
  const [hers, his] = [await threadOf(alice), await threadOf(bob)];
  const tenant = await openTenant({ did: bob.did });
  await tenant.accept([await consent(bob, 0), ...hers.all, ...his.all]);
  await tenant.accept([await write(bob, 1, 'admin', { recipient: dave.did })]);
  const messages = { protocolPath: 'thread/message' };

  expect(await found(tenant, messages, bob)).toEqual(idsOf(hers.message, his.message));
  expect(await found(tenant, messages, alice)).toEqual(idsOf(hers.message));
  expect(await found(tenant, messages, dave, { role: 'admin' })).toEqual(idsOf(his.message));
  expect(await fed(tenant, {}, dave, { role: 'admin' })).toEqual(idsOf(his.secret, his.news));
  expect(await found(tenant, {}, undefined)).toEqual(idsOf(his.news));
  const inHers = { ...messages, contextId: hers.thread.message.contextId };
  expect(await found(tenant, inHers, carol, { role: MEMBER })).toBe('ProtocolAuthorizationMatchingRoleRecordNotFound');

  const read = async ({ message: { recordId } }, ...by) =>
    (await ask(tenant, 'RecordsRead', { recordId }, ...by)).status.code;
  for (const by of [[dave], [dave, { role: 'admin' }]]) {
    expect([await read(his.message, ...by), await read(hers.message, ...by)]).toEqual([200, 401]);
  }
  expect(await read(hers.message, bob)).toBe(200);
});
