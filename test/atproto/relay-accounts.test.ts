// What comes in: who is heard, what is refused, and how an account is set right.
import { describe, expect, test } from 'vitest';
import { commitsOf, eventually, relayWorld, summary, write } from './support/relay.js';

const [POSTS, LIKES] = ['com.example.post', 'com.example.like'];

/** Alice is on the host, and the relay has had her first post. */
async function started(options = () => ({})) {
  const world = await relayWorld();
  const other = await world.service();
  const relay = await world.relay({ upstreams: [world.pds.url, other.url], ...options(other) });
  const subscriber = await relay.subscribe();
  await eventually(() => world.pds.count('listRepos') > 0 && other.count('listRepos') > 0);
  const alice = world.account();
  world.commit(alice, [write('first')]);
  await subscriber.news(world.pds);
  const news = () => subscriber.news(world.pds, other);
  const statusOf = (repo = alice) => relay.query('getRepoStatus', { did: repo.did });
  const refusals = (code) => relay.metric(`refusals_total{code="${code}"}`);
  const gets = (line) => world.later(() => subscriber.frames.map(summary).includes(line));
  return { ...world, other, relay, subscriber, alice, news, statusOf, refusals, gets };
}

test('what is forged, malformed, unproved, repeated or rolled back is not passed on, and holds up nothing', async () => {
  const { pds, alice, commit, news, refusals, account } = await started();
  const old = alice.sync();
  const good = alice.commit([write(1), write(2)]);
  pds.send('#commit', { ...good, ops: good.ops.slice(1) });
  pds.send('#commit', { ...good, prevData: null });
  pds.sendRaw(Uint8Array.of(0xff));
  pds.send('#novel', {});
  const forger = account(pds);
  forger.rotateKey();
  commit(forger, [write(1)]);
  for (const payload of [good, good]) pds.send('#commit', payload);
  pds.send('#sync', old);
  const next = commit(alice, [write(3)]);

  expect(await news()).toEqual(commitsOf(good, next));
  const codes = ['InversionMismatch', 'PrevDataMissing', 'FrameMalformed', 'SignatureInvalid'];
  expect(await Promise.all(codes.map(refusals))).toEqual([1, 1, 1, 1]);
});

test('a new key is picked up, though nobody announced it', async () => {
  const { pds, plc, alice, commit, news } = await started();
  alice.rotateKey();
  plc.publish(alice, pds.url);
  const rotated = commit(alice, []);
  expect(await news()).toEqual(commitsOf(rotated));
});

describe('who speaks for an account', () => {
  test('only the host that its document names, whatever the event', async () => {
    const { pds, other, alice, news, refusals, statusOf, relay } = await started();
    const next = alice.commit([write(1)]);
    other.send('#commit', next);
    other.send('#sync', alice.sync());
    other.send('#identity', { did: alice.did, handle: 'mallory.test' });
    other.setStatus(alice.did, { active: false, status: 'deleted' });
    await relay.heard(other);
    expect(await refusals('HostNotNamed')).toBe(4);
    expect(await statusOf()).toMatchObject({ active: true, rev: next.since });
    pds.send('#commit', next);
    expect(await news()).toEqual(commitsOf(next));
  });

  test.each(['announced', 'unannounced'])(
    'after a move, %s, the new host does and the old one does not',
    async (how) => {
      const { pds, other, plc, alice, commit, news, statusOf, relay } = await started();
      plc.publish(alice, other.url);
      if (how === 'announced') {
        pds.send('#identity', { did: alice.did });
        expect(await news()).toEqual(['#identity']);
      }
      pds.setStatus(alice.did, { active: false, status: 'deactivated' });
      await relay.heard(pds);
      const moved = commit(alice, [write(1)], other);
      await relay.heard(other);
      commit(alice, [write(2)], pds);

      expect(await news()).toEqual(commitsOf(moved));
      expect(await statusOf()).toMatchObject({ active: true, rev: moved.rev });
      expect([(await relay.hostOf(pds)).accountCount, (await relay.hostOf(other)).accountCount]).toEqual([0, 1]);
      const redirect = await fetch(relay.sync('getRepo', { did: alice.did }), { redirect: 'manual' });
      expect(new URL(redirect.headers.get('location')).origin).toBe(other.url);
    },
  );

  test('a status from before a move does not stop the account at its new host', async () => {
    const { pds, other, plc, alice, commit, news } = await started();
    pds.setStatus(alice.did, { active: false, status: 'deactivated' });
    await news();
    plc.publish(alice, other.url);
    other.send('#identity', { did: alice.did });
    const moved = commit(alice, [write(1)], other);
    expect(await news()).toEqual(['#account active', '#identity', ...commitsOf(moved)]);
  });

  test('a trusted relay does for all, is still verified, and doubles no commit', async () => {
    const { pds, other, alice, account, commit, news, relay } = await started((other) => ({
      trustedUpstreams: [other.url],
    }));
    const both = commit(alice, [write(1)]);
    other.send('#commit', both);
    const stranger = account(pds);
    const carried = commit(stranger, [write(1)], other);
    await relay.heard(other);
    other.send('#commit', { ...stranger.commit([write(2)]), ops: [] });
    expect((await news()).sort()).toEqual(commitsOf(both, carried).sort());
  });
});

describe('status', () => {
  test.each([
    ['deactivated', 'RepoDeactivated'],
    ['suspended', 'RepoSuspended'],
    ['takendown', 'RepoTakendown'],
    ['hibernating', 'RepoNotFound'],
  ])('nothing of an account that is %s is sent, replayed, listed or served', async (status, error) => {
    const { pds, alice, commit, news, relay, statusOf, gets } = await started();
    const { did } = alice;
    pds.setStatus(did, { active: false, status });
    commit(alice, [write(1, LIKES)]);
    expect(await news()).toEqual([`#account ${status}`]);
    expect(await (await relay.subscribe(0)).news()).toEqual([`#account ${status}`]);
    expect(await statusOf()).toEqual({ http: 200, did, active: false, status });
    expect([await relay.listed(POSTS), await relay.listed(LIKES), (await relay.query('listRepos')).repos]).toEqual([
      [],
      [],
      [],
    ]);
    for (const method of ['getRepo', 'getLatestCommit']) {
      expect(await relay.query(method, { did })).toMatchObject({ http: 400, error });
    }

    pds.setStatus(did, { active: true });
    await gets(`#sync ${alice.rev}`);
    expect(await news()).toEqual(['#account active', `#sync ${alice.rev}`]);
    expect([await relay.listed(POSTS), await relay.listed(LIKES)]).toEqual([[did], [did]]);
  });

  test('a deleted account is erased, also once its DID is gone', async () => {
    const { pds, plc, alice, commit, news, store, statusOf, clock } = await started();
    const holds = async (text) => JSON.stringify(await store.scan({ gte: '', lt: '\x7f', limit: 999 })).includes(text);
    commit(alice, [write('secret')]);
    await news();
    const traces = ['secret', 'first', POSTS, alice.rev];
    expect(await Promise.all(traces.map(holds))).not.toContain(false);

    plc.documents.delete(alice.did);
    pds.setStatus(alice.did, { active: false, status: 'deleted' });
    await eventually(
      async () => (await statusOf()).status === 'deleted',
      () => clock.skip(500),
    );
    expect(await news()).toEqual(['#account deleted']);
    expect(await Promise.all(traces.map(holds))).not.toContain(true);
  });

  test("a takedown is the relay's own: the host cannot lift it, and lifting it does not overrule the host", async () => {
    const { pds, alice, commit, news, relay, statusOf } = await started();
    const { did } = alice;
    expect((await relay.admin('accounts/takedown', { did }, 'guess')).http).toBe(401);
    expect((await statusOf()).active).toBe(true);
    expect((await relay.admin('accounts/takedown', { did })).http).toBe(200);
    expect(await statusOf()).toMatchObject({ active: false, status: 'takendown' });
    pds.setStatus(did, { active: true });
    commit(alice, [write(1)]);
    expect(await news()).toEqual(['#account takendown', '#account takendown']);

    await relay.admin('accounts/restore', { did });
    await eventually(async () => (await relay.metric('seq')) === 5);
    expect(await news()).toEqual(['#account active', `#sync ${alice.rev}`]);

    await relay.admin('accounts/takedown', { did });
    pds.setStatus(did, { active: false, status: 'suspended' });
    await relay.heard(pds);
    await relay.admin('accounts/restore', { did });
    expect(await statusOf()).toMatchObject({ active: false, status: 'suspended' });
  });

  test("it outlasts the host's outage", async () => {
    const { pds, relay, statusOf, clock } = await started();
    pds.stop();
    await eventually(async () => (await relay.hostOf(pds)).status === 'offline');
    clock.skip(24 * 3_600_000);
    expect((await statusOf()).active).toBe(true);
  });

  test('a start that was not heard is found out from the commits that follow', async () => {
    const { pds, alice, commit, news, gets } = await started();
    pds.setStatus(alice.did, { active: false, status: 'deactivated' });
    pds.statuses.delete(alice.did);
    commit(alice, [write(1)]);
    await gets(`#sync ${alice.rev}`);
    expect(await news()).toEqual(['#account deactivated', '#account active', `#sync ${alice.rev}`]);
  });
});

describe('repair', () => {
  test('a break is passed on as a #sync, and the account is desynchronized until its repository verifies', async () => {
    const { pds, alice, commit, news, relay, statusOf, later } = await started();
    pds.answers.getRepo = (_, response) => void response.end(alice.car().subarray(0, -1));
    alice.commit([write(1, LIKES), write('first', POSTS, null)]);
    const broken = commit(alice, [write(2, LIKES)]);
    const next = commit(alice, [write(3, LIKES)]);
    expect(await news()).toEqual(['#account desynchronized', `#sync ${broken.rev}`, ...commitsOf(next)]);
    await eventually(async () => (await relay.metric('fetches_total{outcome="failed"}')) === 1);
    expect(await statusOf()).toMatchObject({ active: true, status: 'desynchronized' });

    delete pds.answers.getRepo;
    await later(async () => !(await statusOf()).status);
    expect(await news()).toEqual(['#account active']);
    expect([await relay.listed(POSTS), await relay.listed(LIKES)]).toEqual([[], [alice.did]]);
  });

  test('an update of over 200 operations goes out as no commit, and the next one brings a #sync', async () => {
    const { alice, commit, news } = await started();
    commit(
      alice,
      Array.from({ length: 201 }, (_, n) => write(n, LIKES)),
    );
    expect(await news()).toEqual([]);
    const next = commit(alice, [write('next')]);
    expect((await news()).slice(0, 2)).toEqual(['#account desynchronized', `#sync ${next.rev}`]);
  });

  test('a fetch neither overtakes the stream nor undoes what that has said meanwhile', async () => {
    const { pds, alice, commit, news, relay, statusOf } = await started();
    let release;
    pds.answers.getRepo = (_, response) => {
      const car = alice.car();
      release = () => response.end(car);
    };
    alice.commit([write(1)]);
    commit(alice, [write(1, LIKES)]);
    const inFlight = alice.commit([write(2)]);
    await eventually(() => release);
    await news();
    release();
    await eventually(async () => !(await statusOf()).status);
    pds.send('#commit', inFlight);
    expect(await news()).toEqual(['#account active', ...commitsOf(inFlight)]);

    release = undefined;
    alice.commit([write(3)]);
    commit(alice, [write(4)]);
    await eventually(() => release);
    commit(alice, [write(1, LIKES, null), write(1, 'com.example.list')]);
    await news();
    release();
    await eventually(async () => !(await statusOf()).status);
    expect([await relay.listed(LIKES), await relay.listed('com.example.list')]).toEqual([[], [alice.did]]);
  });

  test("after a gap in the host's stream, accounts that have since been silent are caught up", async () => {
    const { pds, alice, account, commit, news, statusOf, gets, later } = await started();
    const bob = account();
    commit(bob, [write(1)]);
    await news();
    alice.commit([write(1)]);
    pds.statuses.set(bob.did, { active: false, status: 'takendown' });
    pds.forgottenUpTo = pds.seq += 5;
    pds.disconnect();
    await gets(`#sync ${alice.rev}`);
    await later(async () => (await statusOf(bob)).status === 'takendown');
  });

  test('a host whose sequence starts again is followed from its start', async () => {
    const { pds, alice, commit, news, gets } = await started();
    for (let n = 0; n < 3; n++) pds.setStatus(alice.did, { active: true });
    await news();
    pds.disconnect();
    Object.assign(pds, { seq: 0, log: [] });
    const next = commit(alice, [write(1)]);
    pds.setStatus(alice.did, { active: false, status: 'deactivated' });
    await gets('#account deactivated');
    expect(await news()).toEqual([...commitsOf(next), '#account deactivated']);
  });

  test('a short outage of the directory costs nothing, and a long one is made up for', async () => {
    const { plc, account, commit, refusals, gets, later, statusOf } = await started();
    const [bob, carol] = [account(), account()];
    plc.isDown = true;
    commit(bob, [write(1)]);
    await eventually(() => plc.asked.includes(bob.did));
    plc.isDown = false;
    await gets(`#commit ${bob.rev}`);

    plc.isDown = true;
    commit(carol, [write(1), write(2)]);
    await later(async () => (await refusals('DidUnavailable')) === 1);
    expect((await statusOf(carol)).error).toBe('RepoNotFound');
    plc.isDown = false;
    await gets(`#sync ${carol.rev}`);
  });
});

test('an account over its rate is throttled alone, and later made up for with one #sync', async () => {
  const { alice, account, commit, news, gets } = await started(() => ({ accountRate: 1, accountBurst: 4 }));
  const flood = [1, 2, 3, 4, 5].map((n) => commit(alice, [write(n)]));
  expect(await news()).toEqual([...commitsOf(flood[0], flood[1]), '#account throttled']);
  const bobs = commit(account(), [write(1)]);
  expect(await news()).toEqual(commitsOf(bobs));
  await gets(`#sync ${alice.rev}`);
  const next = commit(alice, [write(6)]);
  expect(await news()).toEqual(['#account active', `#sync ${flood[4].rev}`, ...commitsOf(next)]);
});
