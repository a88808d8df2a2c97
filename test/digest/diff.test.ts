import { randomBytes } from 'node:crypto';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { diffTrees } from '../../src/digest/diff-client.js';
import { parseDiffQuery } from '../../src/digest/diff-protocol.js';
import { answerDiff } from '../../src/digest/diff-server.js';
import { bitsOf, changesOf, cidOf, cids, clusteredCids, modelLeaves, treeOf } from './support.js';

const many = cids(30_000);

/** A peer at the far end of a JSON wire. `tamper` may change its answers, or its tree. */
function peer(tree, tamper = (answer, _query, _round) => answer) {
  const traffic = { rounds: 0, bytes: 0, largestAnswer: 0 };
  async function ask(query) {
    const sent = JSON.stringify(query);
    const answer = await answerDiff(tree, parseDiffQuery(JSON.parse(sent)));
    const received = JSON.stringify(await tamper(answer, query, ++traffic.rounds));
    traffic.bytes += sent.length + received.length;
    traffic.largestAnswer = Math.max(traffic.largestAnswer, received.length);
    return JSON.parse(received);
  }
  return { ask, traffic };
}

async function diff(local, ask, onPage = async (_page) => {}) {
  const found = { onlyRemote: [], onlyLocal: [] };
  for await (const page of diffTrees(local, ask)) {
    const size = page.onlyRemote.length + page.onlyLocal.length;
    expect(size >= 1 && size <= 1000).toBe(true);
    found.onlyRemote.push(...page.onlyRemote);
    found.onlyLocal.push(...page.onlyLocal);
    await onPage(page);
  }
  return { onlyRemote: found.onlyRemote.sort(), onlyLocal: found.onlyLocal.sort() };
}

const without = (all, others) => {
  const gone = new Set(others);
  return all.filter((cid) => !gone.has(cid)).sort();
};

describe('honest peers', () => {
  const pool = [...clusteredCids(120), ...many.slice(0, 1200)];
  const place = fc.nat(pool.length);
  const subset = fc
    .tuple(fc.oneof(fc.nat(5), place), fc.oneof(fc.constant(pool.length), place), fc.array(place))
    .map(([from, to, holes]) => pool.filter((_, at) => at >= from && at < to && !holes.includes(at)));

  test('the diff is exactly the symmetric difference', async () => {
    await fc.assert(
      fc.asyncProperty(subset, subset, async (ours, theirs) => {
        expect(await diff(await treeOf(ours), peer(await treeOf(theirs)).ask)).toEqual({
          onlyRemote: without(theirs, ours),
          onlyLocal: without(ours, theirs),
        });
      }),
      { numRuns: 40 },
    );
  });

  test('both trees may change between rounds, and what differs throughout is still found', async () => {
    const [onlyTheirs, onlyOurs] = [cids(20, 'theirs'), cids(20, 'ours')];
    await fc.assert(
      fc.asyncProperty(
        fc.array(fc.tuple(subset, subset), { minLength: 5, maxLength: 5 }),
        async ([first, ...later]) => {
          const local = await treeOf([...first[0], ...onlyOurs]);
          const remote = await treeOf([...first[1], ...onlyTheirs]);
          const { ask } = peer(remote, async (answer, _, round) => {
            const [ours, theirs] = later[round % later.length];
            await local.update(changesOf(ours, without(pool, ours)), []);
            await remote.update(changesOf(theirs, without(pool, theirs)), []);
            return answer;
          });
          const found = await diff(local, ask);
          expect(without(found.onlyRemote, pool)).toEqual(onlyTheirs.toSorted());
          expect(without(found.onlyLocal, pool)).toEqual(onlyOurs.toSorted());
        },
      ),
      { numRuns: 15 },
    );
  });

  test('equal trees take one small round trip', async () => {
    const { ask, traffic } = peer(await treeOf(pool));
    expect(await diff(await treeOf(pool), ask)).toEqual({ onlyRemote: [], onlyLocal: [] });
    expect(traffic.rounds).toBe(1);
    expect(traffic.bytes).toBeLessThan(250);
  });

  test('100 scattered differences in 30,000 take three round trips', async () => {
    const { ask, traffic } = peer(await treeOf(many.slice(50)));
    expect(await diff(await treeOf(many.slice(0, -50)), ask)).toEqual({
      onlyRemote: many.slice(-50).sort(),
      onlyLocal: many.slice(0, 50).sort(),
    });
    expect(traffic.rounds).toBe(3);
    expect(traffic.bytes).toBeLessThan(120_000);
  });

  test('an empty side is filled in bounded answers, with each page applied before the next', async () => {
    const [local, remote] = [await treeOf([]), await treeOf(many)];
    const { ask, traffic } = peer(remote);
    const found = await diff(local, ask, (page) => local.update(changesOf(page.onlyRemote), []));
    expect(found).toEqual({ onlyRemote: many.toSorted(), onlyLocal: [] });
    expect(await local.subtree('')).toEqual(await remote.subtree(''));
    expect(traffic.largestAnswer).toBeLessThan(260_000);
    expect(traffic.rounds).toBeLessThanOrEqual(11);
  });

  test('a nearly empty peer is asked once, and our side comes in pages', async () => {
    const { ask, traffic } = peer(await treeOf([many[0], cidOf('theirs')]));
    expect(await diff(await treeOf(many), ask)).toEqual({
      onlyRemote: [cidOf('theirs')],
      onlyLocal: many.slice(1).sort(),
    });
    expect(traffic.rounds).toBe(1);
  });
});

describe('lying peers', () => {
  const held = many.slice(0, 3000);
  const lied = (why) => ({ code: 'PeerLied', message: expect.stringMatching(why) });
  const firstPart = (change) => (answer, query) => ({
    ...answer,
    parts: [change(answer.parts[0], query.probes[0].prefix), ...answer.parts.slice(1)],
  });
  const leaves = (change) => firstPart((part, prefix) => ({ leaves: change(part.leaves, prefix) }));
  const stranger = (prefix) => many.slice(3000).find((cid) => bitsOf(cid).startsWith(prefix));

  // Round 1 splits the root, and round 2 lists.
  test.each([
    ['no object', 1, () => null, /lacks a root/],
    ['a root that is no hash', 1, (answer) => ({ ...answer, root: 'abc' }), /lacks a root/],
    ['no parts', 1, (answer) => ({ ...answer, parts: [] }), /one part for each/],
    ['a part that is text', 1, firstPart(() => 'leaves'), /not an object/],
    ['too few counts', 1, firstPart((part) => ({ ...part, counts: [300] })), /256 counts/],
    ['negative counts', 1, firstPart((part) => ({ ...part, counts: part.counts.map((n) => -n) })), /256 counts/],
    ['no fingerprints', 1, firstPart((part) => ({ ...part, fingerprints: [] })), /a fingerprint for each/],
    ['a needless split', 1, firstPart(() => ({ counts: Array(256).fill(0), fingerprints: [] })), /small enough/],
    ['a listing that is not its root', 1, firstPart(() => ({ leaves: [] })), /does not match/],
    [
      'wrong counts',
      1,
      firstPart((part) => ({ ...part, counts: part.counts.map((n) => n && n + 1) })),
      /two different/,
    ],
    [
      'wrong fingerprints',
      1,
      firstPart((part) => ({ ...part, fingerprints: part.fingerprints.toReversed() })),
      /does not match/,
    ],
    ['a leaf that is no CID', 2, leaves(() => ['bafy']), /message CIDs/],
    ['too many leaves', 2, leaves(() => held), /at most \d+/],
    ['a leaf from elsewhere', 2, leaves((_, prefix) => [stranger(prefix[0] === '0' ? '1' : '0')]), /outside prefix/],
    ['a repeated leaf', 2, leaves((cids) => [cids[0], cids[0]]), /repeated/],
    ['a withheld leaf', 2, leaves((cids) => cids.slice(1)), /does not match/],
    [
      'a swapped leaf',
      2,
      leaves((cids, prefix) => modelLeaves([stranger(prefix), ...cids.slice(1)], '')),
      /does not match/,
    ],
  ])('%s', async (_, when, lie, why) => {
    const { ask, traffic } = peer(await treeOf(held), (answer, query, round) =>
      round === when ? lie(answer, query) : answer,
    );
    await expect(diff(await treeOf(held.slice(5)), ask)).rejects.toMatchObject(lied(why));
    expect(traffic.rounds).toBeLessThanOrEqual(2);
  });

  /** Claims a new root each time, so that no answer binds it, and many messages down to `floor` bits. */
  function inventor(floor) {
    const asked = { rounds: 0 };
    const invent = ({ prefix, bits }) =>
      prefix.length >= floor
        ? { leaves: [] }
        : { counts: Array(2 ** bits).fill(2000), fingerprints: Array(2 ** bits).fill('A'.repeat(16)) };
    const ask = async ({ probes }) => (
      asked.rounds++,
      { root: randomBytes(32).toString('hex'), parts: probes.map(invent) }
    );
    return { ask, asked };
  }

  test('endless descent', async () => {
    const { ask, asked } = inventor(Infinity);
    await expect(diff(await treeOf([]), ask)).rejects.toMatchObject(lied(/share 96 bits/));
    expect(asked.rounds).toBeLessThanOrEqual(25);
  });

  test('endless pages with nothing in them', async () => {
    const { ask, asked } = inventor(40);
    await expect(diff(await treeOf([]), ask)).rejects.toMatchObject(lied(/without showing any/));
    expect(asked.rounds).toBeLessThanOrEqual(130);
  });
});

describe('queries', () => {
  const root = '0'.repeat(64);
  const probe = { prefix: '01', limit: 16, bits: 4 };

  test('the largest are taken, and unknown fields are left out', () => {
    const probes = Array(256).fill({ ...probe, prefix: '1'.repeat(252) });
    expect(parseDiffQuery({ root, probes, later: true })).toEqual({ root, probes });
  });

  test.each([
    [null, /an object/],
    [{ probes: [probe] }, /"root"/],
    [{ root, probes: [] }, /"probes"/],
    [{ root, probes: Array(257).fill(probe) }, /"probes"/],
    [{ root, probes: ['01'] }, /a probe/],
    [{ root, probes: [{ ...probe, prefix: '012' }] }, /"prefix"/],
    [{ root, probes: [{ ...probe, prefix: '0'.repeat(253) }] }, /"prefix"/],
    [{ root, probes: [{ ...probe, bits: 0 }] }, /"bits"/],
    [{ root, probes: [{ ...probe, bits: 9 }] }, /"bits"/],
    [{ root, probes: [{ ...probe, limit: 1.5 }] }, /"limit"/],
    [{ root, probes: [probe, { ...probe, limit: 4081 }] }, /4096 entries/],
    [{ root, probes: Array(17).fill({ ...probe, bits: 8 }) }, /4096 entries/],
  ])('malformed one %# gets 400', (query, why) => {
    expect(() => parseDiffQuery(query)).toThrow(
      expect.objectContaining({ code: 'DiffQueryInvalid', status: 400, message: expect.stringMatching(why) }),
    );
  });
});
