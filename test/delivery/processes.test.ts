/** Delivery as people meet it: `serve` processes, devices with the library, and the commands. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { openReplica } from '../../src/index.js';
import { expectFailure } from '../cli/support.js';
import { openProxy } from '../e2e/proxy.js';
import { run, serve, tempFolder } from '../support/cli.js';
import { describePostgres } from '../support/postgres.js';
import {
  ANNOUNCEMENT,
  community,
  COMMUNITY,
  directory,
  DM,
  eventually,
  MEMBER,
  MESSAGE,
  openTown,
  outboxOf,
  PARTICIPANT,
} from './town.js';

const protocol = COMMUNITY;

/** The backstop is too slow to take part. */
const provider = (data = tempFolder(), ...flags) =>
  serve(['--data', data, '--open', '--backstop', 3_600, ...directory.flags, ...flags]).then((started) => {
    onTestFinished(() => started.kill());
    return { ...started, data };
  });

async function device(who, url) {
  const replica = await openReplica({ identity: who.identity, dhtGateway: directory.url, allowPrivate: true });
  onTestFinished(() => replica.close());
  const texts = async (protocolPath) => {
    const { records } = await replica.query({ protocol, protocolPath }, { dateSort: 'createdAscending' });
    return Promise.all(records.map((record) => record.text()));
  };
  const until = (path, expected) => eventually(() => texts(path)).toEqual(expected);
  return { ...who, replica, link: url && replica.sync(url), texts, until };
}

const resident = (name, { url }) => device(directory.person(name, [url]), url);

async function found(owner, definition = community) {
  await owner.replica.configureProtocol(definition);
  const put = (protocolPath, parent, data, more?) =>
    owner.replica.write({ protocol, protocolPath, parentContextId: parent?.contextId, data, ...more });
  const root = await put('community', undefined, 'the club');
  const channel = await put('community/channel', root, 'general');
  await owner.link.synced();
  return { put, root, channel, context: { owner: owner.did, protocol, contextId: root.contextId } };
}

test('a community delivers in all three ways across four providers, and its members read on their devices', async () => {
  const providers = await Promise.all([provider(), provider(), provider(), provider()]);
  const [ann, ben, cat, dan] = await Promise.all(providers.map((home, at) => resident(`process ${at}`, home)));
  // As the RFC has it, `read` alone stands for queries and subscriptions too.
  const definition = JSON.parse(JSON.stringify(community).replaceAll(',"query","subscribe"', ''));
  const { put, root, channel, context } = await found(ann, definition);
  for (const who of [ben, cat, dan]) {
    await who.link.synced();
    await put(MEMBER, root, who.name, { recipient: who.did });
    await put(PARTICIPANT, channel, who.name, { recipient: who.did });
    await eventually(() => who.replica.invitations()).toMatchObject([context]);
    const [invitation] = await who.replica.invitations();
    await (who === dan ? who.replica.accept(invitation) : who.replica.follow(invitation));
    await who.until('community/channel', ['general']);
  }

  await put(ANNOUNCEMENT, root, 'we meet on Friday');
  for (const follower of [ben, cat]) await follower.until(ANNOUNCEMENT, ['we meet on Friday']);
  const toOwner = { protocol, target: ann.did };
  const dm = { protocolPath: DM, parentContextId: root.contextId, role: MEMBER, recipient: dan.did, data: 'psst' };
  await cat.replica.sent((await cat.replica.write({ ...toOwner, ...dm })).cid);
  const inChannel = { ...toOwner, protocolPath: MESSAGE, parentContextId: channel.contextId, role: PARTICIPANT };
  await ben.replica.write({ ...inChannel, data: 'hello all' });
  for (const who of [ann, ben, cat, dan]) await who.until(MESSAGE, ['hello all']);
  for (const who of [ann, cat, dan]) await who.until(DM, ['psst']);
  expect([await ben.texts(DM), await dan.texts(ANNOUNCEMENT)]).toEqual([[], []]);

  // It arrives with no device of the member's online, and a new one comes to the same verdicts.
  await ben.replica.close();
  await put(MESSAGE, channel, 'while ben was away');
  const later = await device(ben, providers[1].url);
  await later.until(MESSAGE, ['hello all', 'while ben was away']);
  await expect(later.link.synced()).resolves.toHaveProperty('root');
});

test('the commands list, decline, follow, pull and leave, and status shows the outbox', async () => {
  const [home, theirs] = await Promise.all([provider(), openTown(1).then(({ providers }) => providers[0])]);
  const ann = await resident('commanding ann', home);
  const ben = directory.person('commanding ben', [theirs.url]);
  const [file, data] = [join(tempFolder(), 'ben.json'), tempFolder()];
  writeFileSync(file, JSON.stringify(ben.identity));
  const asBen = (...args) => run([...args, '--identity', file, '--data', data, ...directory.flags]);
  const bensDevice = await device(ben, theirs.url);

  const { put, root, context } = await found(ann);
  const other = await put('community', undefined, 'another club');
  for (const parent of [root, other]) await put(MEMBER, parent, 'ben', { recipient: ben.did });
  await put(ANNOUNCEMENT, root, 'welcome');
  await eventually(() => bensDevice.replica.invitations()).toHaveLength(2);
  const about = ({ contextId }) => ['--owner', ann.did, '--protocol', protocol, '--context', contextId];
  expect(await asBen('decline', ...about(other))).toMatchObject({ code: 0, stdout: 'Declined.\n' });
  expect((await asBen('invitations')).stdout.trim().split(' ').slice(2)).toEqual(about(root));

  expect(await asBen('follow', ...about(root), '--json')).toMatchObject({ code: 0, json: context });
  await bensDevice.until(ANNOUNCEMENT, ['welcome']);
  expect(await asBen('unfollow', ...about(root))).toMatchObject({ code: 0 });
  const revocations = () => bensDevice.replica.query({ parentId: grants[0].recordId });
  const { records: grants } = await bensDevice.replica.query({ protocolPath: 'grant', tags: { protocol } });
  await eventually(async () => (await revocations()).records).toHaveLength(1);

  await theirs.stop();
  const said = await put(DM, root, 'are you there?', { recipient: ben.did });
  const statusAtHome = async () => (await run(['status', '--data', home.data])).stdout;
  expectFailure(await asBen('follow', ...about(root), '--json'), 1, 'RemoteUnavailable');
  expect(await asBen('pull', ...about(root), '--json')).toMatchObject({ code: 0, json: { inSync: true } });
  await eventually(statusAtHome).toMatch(new RegExp(`outbox +for ${theirs.url}.*\\n +Unreachable`));
  const stateOf = async () => (await run(['explain', said.recordId, '--data', data, '--json'])).json.state;
  expect(await stateOf()).toBe('live');
  expect(await asBen('leave', ...about(root))).toMatchObject({ code: 0 });
  expect(await stateOf()).toBe('void');
});

test("an owner's device writes at one of her two providers, and only that one delivers", async () => {
  const [first, second, theirs] = (await openTown(3)).providers;
  const proxy = await openProxy(theirs.url);
  onTestFinished(proxy.close);
  const ann = await device(directory.person('twice ann', [first.url, second.url]), first.url);
  const ben = await device(directory.person('twice ben', [proxy.url]), theirs.url);
  const { put, channel, context } = await found(ann);
  await ann.replica.registerSyncDelegation();
  await ben.replica.accept(context);
  await put(PARTICIPANT, channel, 'ben', { recipient: ben.did });
  await put(MESSAGE, channel, 'at once');
  await ben.until(MESSAGE, ['at once']);

  proxy.aimAt(undefined);
  proxy.reset();
  await put(MESSAGE, channel, 'undeliverable');
  const outboxAt = async ({ host }) => outboxOf({ tenant: await host.tenant(ann.did) });
  await (await device(ann, second.url)).until(MESSAGE, ['at once', 'undeliverable']);
  await eventually(() => outboxAt(first)).toMatchObject([{ to: proxy.url, code: expect.any(String) }]);
  expect(await outboxAt(second)).toEqual([]);
});

describePostgres('with two processes on one database', (postgres) => {
  test('what one of them takes is delivered, also what was waiting when the other was killed', async () => {
    const [front, side, theirs] = [await openProxy(), await openProxy(), await openProxy()];
    onTestFinished(() => Promise.all([front.close(), side.close(), theirs.close()]));
    const database = await postgres.database('lease_ms=1000');
    const start = () => provider(database, '--public-url', front.url, '--public-url', side.url);
    // The first takes every lease before the second is there.
    const [leader, bens] = await Promise.all([start(), provider()]);
    front.aimAt(leader.url);
    theirs.aimAt(bens.url);
    const ben = await device(directory.person('cluster ben', [theirs.url]), bens.url);
    const other = await start();
    side.aimAt(other.url);
    const ann = await device(directory.person('cluster ann', [front.url]), side.url);
    const { put, channel, context } = await found(ann);
    await ben.replica.accept(context);
    await put(PARTICIPANT, channel, 'ben', { recipient: ben.did });
    await put(MESSAGE, channel, 'one');
    await ben.until(MESSAGE, ['one']);

    theirs.aimAt(undefined);
    theirs.reset();
    await put(MESSAGE, channel, 'two');
    await ann.link.synced();
    await Promise.all([leader.kill(), other.kill()]);
    theirs.aimAt(bens.url);
    // Nobody can ask the owner's provider now, so only its outbox can bring the message.
    front.aimAt(undefined);
    await start();
    await ben.until(MESSAGE, ['one', 'two']);
  });
});

test('the demo ends with the same chat on three devices', async () => {
  const { code, stdout, stderr } = await run([], {
    main: fileURLToPath(new URL('../../scripts/demo.js', import.meta.url)),
  });
  expect(code, stderr).toBe(0);
  expect(stdout.match(/Noon\? .*Fine by me.*Make it one.*Count me in/g)).toHaveLength(3);
  expect(stdout.match(/in sync at root/g)).toHaveLength(3);
});
