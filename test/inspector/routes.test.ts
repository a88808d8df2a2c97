import { expect, onTestFinished, test, vi } from 'vitest';
import { startProvider } from '../../src/provider/index.js';
import { overviewOf } from '../../src/provider/inspector/overview.js';
import { linkIdOf } from '../../src/link/ledger.js';
import { StreamSession } from '../../src/link/stream-session.js';
import { directory, eventually, openProvider, providers, settled } from '../delegation/support.js';
import { openProxy } from '../e2e/proxy.js';
import { person } from '../support/cast.js';
import { describePostgres } from '../support/postgres.js';
import { ask, delegatedTo, inspect, letterTo, order, WATCHED } from './support.js';

const linkAt = async (provider, who) => (await inspect(provider, who)).links[0];
const arrives = (provider, who, letter) => eventually(async () => expect(await provider.has(who, letter)).toBe(true));
const isHeld = (provider, who) => eventually(async () => expect((await provider.links(who))[0].held).toBe(true));

test('a pause outlasts a restart, and holds back only its own link', async () => {
  const [a, b] = await providers(2, WATCHED);
  const [ann, ben] = [await delegatedTo(a, b), await delegatedTo(a, b)];
  await Promise.all([settled(ann, a, b), settled(ben, a, b)]);
  // Otherwise the peer's own link would fetch what it finds missing as it reconnects.
  for (const each of [a, b]) expect((await order(each, ann, 'pause')).links).toMatchObject([{ state: 'paused' }]);
  await isHeld(a, ann);
  await a.stop();
  await a.start();

  const letter = await letterTo(a, ann);
  await arrives(b, ben, await letterTo(a, ben));
  const { id, ...link } = await linkAt(a, ann);
  expect([link.state, link.behind, await b.has(ann, letter)]).toEqual(['paused', 1, false]);
  expect(await order(a, ann, 'repair', id)).toMatchObject({ status: 409, code: 'LinkPaused' });
  expect(await order(a, ann, 'resume', 'other')).toMatchObject({ status: 404, code: 'LinkUnknown' });
  await order(a, ann, 'resume', id);
  await arrives(b, ann, letter);
  await eventually(async () => expect(await linkAt(a, ann)).toMatchObject({ state: 'resting', behind: 0 }));
});

test('a repair goes by the digests, and waits for a peer that is down', async () => {
  const [a, b] = await providers(2, WATCHED);
  const who = await delegatedTo(a, b);
  await settled(who, a, b);
  // What the peer's link has brought is no lag of ours.
  await arrives(a, who, await letterTo(b, who));
  expect((await linkAt(a, who)).behind).toBe(0);
  await settled(who, a, b);

  b.cut();
  const catchUp = vi.spyOn(StreamSession.prototype, 'catchUp');
  onTestFinished(() => catchUp.mockRestore());
  await order(a, who, 'repair');
  await eventually(async () => expect(await linkAt(a, who)).toMatchObject({ state: 'failing', owesRepair: true }));
  catchUp.mockClear();
  b.heal();
  await eventually(async () => expect(await linkAt(a, who)).toMatchObject({ state: 'resting', owesRepair: false }));
  expect(catchUp).toHaveBeenCalledWith(true);
});

test('a damaged tenant is listed first, and a link that a replica left takes no orders', async () => {
  const [damaged, former] = [person('damaged'), person('former replica')];
  const provider = await openProvider({ ...WATCHED, tenants: [former.did, damaged.did] });
  await eventually(async () => expect((await ask(provider, '/overview')).survey).toBe('done'));
  const link = { remoteEndpoint: 'https://dwn.example/', scope: { kind: 'global' }, pull: {}, push: {}, state: 'live' };
  const store = async ({ did }, row) => (await provider.host.tenant(did)).commit([], { rows: [['link/left', row]] });
  await store(former, JSON.stringify(link));
  await store(damaged, JSON.stringify({ ...link, push: undefined }));

  await eventually(async () => {
    expect((await ask(provider, '/overview?offset=-1&since=never')).tenants.page).toMatchObject([
      { did: damaged.did, problem: { code: 'Internal' } },
      { did: former.did, links: [{ state: 'waiting', takesOrders: false }] },
    ]);
  });
  const id = linkIdOf(link.remoteEndpoint, link.scope);
  expect(await order(provider, former, 'pause', id)).toMatchObject({ status: 409, code: 'NotDelegated' });
});

test('of ten thousand tenants, a small page has those in trouble and counts all', () => {
  const all = Array.from({ length: 10_000 }, (_, at) => ({
    ...{ did: `did:example:${at}`, state: at === 0 ? 'suspended' : 'active', messages: 2, refused: 0, outbox: [] },
    stuck: Number(at === 5_000),
    links: [{ remote: `https://peer${at % 100}.example/`, state: at % 9_999 === 0 ? 'failing' : 'resting' }],
  }));
  const overview = overviewOf(all, { find: '', offset: 0 });
  expect(overview).toMatchObject({
    totals: { tenants: 9_999, messages: 19_998, stuck: 1, peers: 100 },
    links: { failing: 1, resting: 9_998 },
  });
  expect(overview.tenants.page.slice(0, 2).map(({ did }) => did)).toEqual(['did:example:9999', 'did:example:5000']);
  expect(overview.peers).toContainEqual({ remote: 'https://peer99.example/', links: { failing: 1, resting: 99 } });
  expect(JSON.stringify(overview).length).toBeLessThan(10_000);
  expect(overviewOf(all, { find: ' PEER7. ', offset: 500 }).tenants).toMatchObject({ matching: 100, offset: 96 });
});

describePostgres('on a shared store', (postgres) => {
  test('either process takes an order, whichever runs the link', async () => {
    const [front, peer] = [await openProxy(), await openProvider()];
    const storage = { location: await postgres.database(), resolver: directory.resolver, allowPrivate: true };
    const options = { port: 0, open: true, peerSync: { lingerMs: 20 }, ...storage, ...WATCHED };
    const running = [await startProvider(options), await startProvider(options)];
    onTestFinished(() => Promise.all([...running, front].map(({ close }) => close())));
    front.aimAt(running[0].url);
    const who = await delegatedTo(peer, front);
    const both = running.map(({ url }) => ({ direct: url }));
    const rested = (after = '') =>
      vi.waitUntil(
        async () => {
          const link = await linkAt(both[0], who);
          return link?.state === 'resting' && !link.owesRepair && link.matchedAt > after && link.matchedAt;
        },
        { timeout: 60_000 },
      );

    let matchedAt = await rested();
    for (const [at, each] of both.entries()) {
      await order(each, who, 'pause');
      expect((await linkAt(both[1 - at], who)).state).toBe('paused');
      await order(each, who, 'resume');
      await order(each, who, 'repair');
      matchedAt = await rested(matchedAt);
    }
  });
});
