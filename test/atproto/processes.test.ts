// `at relay` as real processes, and both the relay and the consumer on PostgreSQL.
import { expect, onTestFinished, test } from 'vitest';
import { systemClock } from '../../src/base/clock.js';
import { startRelay as startInProcess } from '../../src/atproto/relay/relay.js';
import { frameKey } from '../../src/atproto/relay/rows.js';
import { openStore } from '../../src/store/open.js';
import { start, tempFolder } from '../support/cli.js';
import { describePostgres } from '../support/postgres.js';
import { follow, hurriedClock, notes, startWorld, until } from './support/consumer.js';
import { clientOf, commitsOf, eventually, relayWorld, summary, TOKEN, write } from './support/relay.js';

async function startRelay({ pds, plc }, data) {
  const args = ['at', 'relay', '--data', data, '--port', 0, '--upstream', pds.url, '--plc', plc.url];
  const started = start(args, { env: { DWN_REPLICA_ADMIN_TOKEN: TOKEN } });
  onTestFinished(() => started.kill());
  const [, url] = await started.printed(/listening on (\S+)\n/);
  return { ...started, ...clientOf(url) };
}

/** Sends a commit and an `#identity` for each account, and notes what the relay owes for them. */
function busy(world, owed, rounds) {
  for (let round = 0; round < rounds; round++) {
    for (const [repo, lines] of owed) {
      lines.push(...commitsOf(world.commit(repo, [write(world.pds.seq)])), '#identity');
      world.pds.send('#identity', { did: repo.did });
    }
  }
}

/** The whole window has each event once and in its account's order, and every number that anyone saw is still that event's. */
async function expectWhole(relay, world, owed, seen) {
  const whole = await relay.subscribe(0);
  await relay.heard(world.pds);
  await eventually(() => whole.frames.length >= world.pds.seq);
  expect(whole.frames.map(({ seq }) => seq)).toEqual(world.pds.log.map((_, index) => index + 1));
  for (const [repo, lines] of owed)
    expect(whole.frames.filter(({ did }) => did === repo.did).map(summary)).toEqual(lines);
  for (const { seq, body } of seen) expect(whole.frames[seq - 1].body).toEqual(body);
}

const owedTo = (world) => new Map([1, 2, 3].map(() => [world.account(), []]));

test('kill -9 in mid-stream repeats no number, and loses or doubles no event', async () => {
  const world = await relayWorld();
  const [data, owed, seen] = [tempFolder(), owedTo(world), []];
  for (let crashes = 0; crashes < 2; crashes++) {
    const relay = await startRelay(world, data);
    const subscriber = await relay.subscribe();
    subscriber.socket.once('message', () => relay.kill());
    busy(world, owed, 25);
    await Promise.all([relay.done, subscriber.closed]);
    seen.push(...subscriber.frames);
  }
  const relay = await startRelay(world, data);
  await expectWhole(relay, world, owed, seen);

  await expect(startInProcess({ location: data, port: 0, plcUrl: world.plc.url })).rejects.toMatchObject({
    code: 'StoreLocked',
  });
  expect((await relay.stop()).code).toBe(0);
});

test('at tail, reading the relay, ends with the repository though the relay missed a commit', async () => {
  const world = await relayWorld();
  const alice = world.account();
  world.commit(alice, [write(1), write(2)]);
  const relay = await world.relay();
  await relay.heard(world.pds);
  const tail = start(['at', 'tail', relay.url, '--data', tempFolder(), '--plc', world.plc.url, '--allow-private']);
  await tail.printed(/post\/2/);
  alice.commit([write(1, undefined, null), write(3)]);
  world.commit(alice, [write(4)]);
  await tail.printed(/post\/4.*\n/);
  const { stdout } = await tail.stop();
  const changes = stdout.split('\n').flatMap((line) => (line.includes('"path"') ? JSON.parse(line) : []));
  expect(changes.map(({ action, path }) => `${action} ${path.at(-1)}`)).toEqual([
    ...['create 1', 'create 2'],
    ...['delete 1', 'create 3', 'create 4'],
  ]);
});

describePostgres('on PostgreSQL', (postgres) => {
  test('the window, a repair, an erasure and the lists hold across a restart', async () => {
    const world = await relayWorld();
    const { pds } = world;
    const store = await openStore(await postgres.database());
    const options = { store, windowBytes: 30_000 };
    const [alice, bob] = [world.account(), world.account()];
    let relay = await world.relay(options);
    for (const n of [1, 2]) world.commit(alice, [write(n, undefined, { bytes: new Uint8Array(20_000).fill(n) })]);
    await eventually(async () => (await relay.metric('seq')) === 2 && (await relay.metric('window_events')) === 1);
    world.commit(bob, [write(1)]);
    await relay.heard(pds);
    pds.setStatus(bob.did, { active: false, status: 'deleted' });
    await relay.heard(pds);
    const second = `#commit ${alice.rev}`;
    alice.commit([write(1, 'com.example.like')]);
    world.commit(alice, [write(3)]);
    await world.later(async () => (await relay.listed('com.example.like')).length === 1);
    await relay.close();

    relay = await world.relay(options);
    expect(await (await relay.subscribe(1)).news()).toEqual([
      ...['#info OutdatedCursor', second, '#account deleted'],
      ...['#account desynchronized', `#sync ${alice.rev}`, '#account active'],
    ]);
    expect(await store.getBytes([frameKey(1), frameKey(3)])).toEqual([undefined, undefined]);
    expect((await relay.query('listRepos')).repos).toMatchObject([{ did: alice.did, rev: alice.rev }]);
    await relay.close();
    await store.close();
  });

  test('one process reads the upstreams, both serve one sequence, and the other takes over when it is killed', async () => {
    const world = await relayWorld();
    const [data, owed] = [await postgres.database('lease_ms=2000'), owedTo(world)];
    const leader = await startRelay(world, data);
    await eventually(() => world.pds.sockets.size === 1);
    const follower = await startRelay(world, data);
    const subscriber = await follower.subscribe();
    busy(world, owed, 5);
    await eventually(() => subscriber.frames.length === world.pds.seq);
    expect((await leader.metric('leading')) + (await follower.metric('leading'))).toBe(1);

    subscriber.socket.once('message', () => leader.kill());
    busy(world, owed, 20);
    await leader.done;
    busy(world, owed, 2);
    await expectWhole(follower, world, owed, subscriber.frames);
    await eventually(() => subscriber.frames.length === world.pds.seq);

    const store = await openStore(data);
    const third = await world.relay({ store, clock: systemClock });
    const [{ did }, ...others] = owed.keys();
    expect((await third.admin('accounts/takedown', { did })).http).toBe(200);
    await eventually(() => summary(subscriber.frames.at(-1)) === '#account takendown');
    expect(await third.listed('com.example.post')).toEqual(others.map((repo) => repo.did).sort());
    await third.close().then(() => store.close());
    expect((await follower.stop()).code).toBe(0);
  });

  test('a consumer resumes and repairs, and keeps a second one out', async () => {
    const world = await startWorld();
    const repo = world.account(notes({ a: '1', B: '1', _: '1', '~': '1', 'a.b': '1' }));
    const BEAT_MS = 600_000;
    const clock = hurriedClock();
    const options = { location: await postgres.database(`lease_ms=${5 * BEAT_MS}`), clock };
    const first = await world.follow(options);
    const seq = world.write(repo, { c: '1' });
    await first.idle();
    let refusal;
    follow({ ...options, url: world.upstream.url, plcUrl: world.plc.url }).catch((error) => (refusal = error));
    // Time moves on whenever both have renewed their leases.
    await until(() => refusal ?? (clock.countOf(BEAT_MS) === 2 && clock.pass(BEAT_MS)));
    expect(refusal.code).toBe('StoreLocked');
    await first.consumer.close();

    repo.commit(notes({ B: null, '~': '2' }));
    world.write(repo, { d: '1' });
    const second = await world.follow({ ...options, table: first.table });
    await second.idle();
    expect(second.changes()).toEqual(['past delete B', 'past create d', 'past update ~']);
    expect(world.upstream.cursors).toEqual([undefined, seq]);
  });
});
