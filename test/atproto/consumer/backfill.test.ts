import { describe, expect, test } from 'vitest';
import { covers } from '../../../src/atproto/consumer/collections.js';
import { openStore } from '../../../src/store/open.js';
import { delay, manyNotes, notes, pathsAndCids, startWorld } from '../support/consumer.js';

describe('of all accounts', () => {
  test('takes every page of the list, a few at a time, with progress, and nothing of an inactive account', async () => {
    const world = await startWorld();
    const repos = [0, 1, 2, 3, 2_500].map((count) => world.account(manyNotes(count)));
    const stopped = world.account(notes({ a: '1' }));
    world.upstream.statuses.set(stopped.did, { active: false, status: 'takendown' });
    const release = delay(world.upstream, 'getRepo');
    const app = await world.follow({ idle: false, concurrency: 2 });
    const progress = [];
    app.consumer.on('progress', (status) => progress.push(status));
    await app.until(() => !app.consumer.status.auditing && world.upstream.count('getRepo') === 2);
    expect(app.consumer.status).toMatchObject({ waiting: 5, fetched: 0 });
    release();
    await app.idle();
    await app.until(() => progress.at(-1).waiting === 0);

    for (const repo of repos) expect(app.table.of(repo.did)).toEqual(pathsAndCids(repo));
    expect(app.events.filter(({ did }) => did === stopped.did)).toMatchObject([{ type: 'account', active: false }]);
    expect([progress.at(-1).fetched, world.upstream.count('getRepo')]).toEqual([5, 5]);
  });

  test('goes on after a restart from the page that it had reached', async () => {
    const world = await startWorld();
    const repos = Array.from({ length: 6 }, () => world.account(notes({ a: '1' })));
    const store = await openStore();
    world.upstream.send('#later', {});
    world.upstream.answers.listRepos = ({ cursor }, response) => cursor === '4' && response.writeHead(503).end();
    const first = await world.follow({ store, idle: false, cursor: 0 });
    await first.until(() => first.codes().includes('ListFailed'));
    await first.consumer.close();
    world.upstream.answers = {};
    const second = await world.follow({ store, table: first.table, clock: first.clock });
    for (const repo of repos) expect(second.table.of(repo.did)).toEqual(pathsAndCids(repo));
    expect(world.upstream.asked.filter(({ method, cursor }) => method === 'listRepos' && !cursor)).toHaveLength(1);
  });

  test('without a list, takes an account when the stream names it, and its commits wait for its history', async () => {
    const world = await startWorld();
    const repo = world.account(notes({ a: '1' }));
    world.upstream.answers.listRepos = (_, response) => response.writeHead(501).end();
    const release = delay(world.upstream, 'getRepo', repo.car());
    const app = await world.follow();
    world.write(repo, { a: '2' });
    await app.until(() => world.upstream.count('getRepo') === 1);
    release();
    await app.idle();
    expect([app.changes(), app.codes()]).toEqual([['past create a', 'live update a'], ['ListFailed']]);
  });

  test('can be left out, and made up later', async () => {
    const world = await startWorld();
    const [repo, store] = [world.account(notes({ a: '1' })), await openStore()];
    const first = await world.follow({ store, backfill: false });
    world.write(repo, { b: '1' });
    await first.idle();
    expect([first.changes(), world.upstream.asked]).toEqual([['live create b'], []]);
    await first.consumer.close();
    expect((await world.follow({ store, table: first.table })).changes()).toEqual(['past create a']);
  });
});

describe('of a list', () => {
  test('follows the list as it changes, and gives one that comes back only what changed', async () => {
    const world = await startWorld();
    const [alice, bob] = [world.account(notes({ a: '1', kept: '1' })), world.account(notes({ b: '1' }))];
    const app = await world.follow({ dids: [alice.did] });
    world.write(bob, { b: '2' });
    await app.idle();
    expect([app.changes(), world.plc.asked]).toEqual([['past create a', 'past create kept'], [alice.did]]);

    await Promise.all([app.consumer.add(bob.did), app.consumer.remove(alice.did)]);
    world.write(alice, { a: null });
    await app.idle();
    expect(app.changes()).toEqual(['past create b']);
    await app.consumer.add(alice.did);
    await app.idle();
    expect([app.changes(), world.upstream.count('listRepos')]).toEqual([['past delete a'], 0]);
  });

  test('asks after a restart only about those that were off it', async () => {
    const world = await startWorld();
    const [alice, bob, store] = [world.account(), world.account(), await openStore()];
    for (const dids of [[alice.did, bob.did], [alice.did]]) {
      const app = await world.follow({ store, dids });
      if (dids.length === 1) world.write(bob, { b: '1' });
      world.upstream.send('#later', {});
      await app.idle();
      await app.consumer.close();
    }
    world.upstream.asked.length = 0;
    expect((await world.follow({ store, dids: [alice.did, bob.did] })).changes()).toEqual(['past create b']);
    expect(world.upstream.asked.map(({ did }) => did)).toEqual([bob.did, bob.did]);
  });

  test('reports an account that nobody has, and does not hold up the rest for it', async () => {
    const world = await startWorld();
    const [repo, unknown] = [world.account(notes({ a: '1' })), 'did:plc:aaaaaaaaaaaaaaaaaaaaaaaa'];
    const app = await world.follow({ dids: [unknown, repo.did], idle: false, concurrency: 1 });
    await app.until(() => app.events.length > 0 && app.problems.length > 0);
    expect(app.problems[0]).toMatchObject({ did: unknown, message: expect.stringContaining('RepoNotFound') });
  });
});

describe('a partial replica', () => {
  test('keeps the chosen collections, and catches up with those that are chosen later', async () => {
    const world = await startWorld();
    const names = ['app.bsky.feed.post', 'app.bsky.feed.postgate', 'app.bsky.graph.block', 'app.bsky.graphics.icon'];
    const inAll = (texts) => names.flatMap((name) => notes(texts, name));
    const [repo, store] = [world.account(inAll({ a: '1' })), await openStore()];
    const first = await world.follow({ store, collections: ['app.bsky.graph.*', 'app.bsky.feed.post'] });
    world.upstream.send('#commit', repo.commit(inAll({ b: '1' })));
    await first.idle();
    expect(first.changes()).toEqual([
      ...['past create app.bsky.feed.post/a', 'past create app.bsky.graph.block/a'],
      ...['live create app.bsky.feed.post/b', 'live create app.bsky.graph.block/b'],
    ]);
    await first.consumer.close();

    const narrower = await world.follow({ store, table: first.table, collections: ['app.bsky.graph.block'] });
    expect(world.upstream.count('getRepo')).toBe(1);
    repo.commit(inAll({ a: null }));
    world.upstream.send('#sync', repo.sync());
    await narrower.idle();
    expect(narrower.changes()).toEqual(['past delete app.bsky.graph.block/a']);
    await narrower.consumer.close();

    const whole = await world.follow({ store, table: first.table });
    expect(whole.table.of(repo.did)).toEqual(pathsAndCids(repo));
    expect(whole.changes()).toHaveLength(3);
  });

  test.each([
    [[], ['a.b.c'], true],
    [['a.b.c'], [], false],
    [['a.*'], ['a.b.*', 'a.c.d'], true],
    [['a.b.c'], ['a.b.c.*'], false],
    [['a.b.c.*'], ['a.b.c'], false],
  ])('%j covers %j: %s', (wide, narrow, expected) => expect(covers(wide, narrow)).toBe(expected));
});
