import fc from 'fast-check';
import { expect, test } from 'vitest';
import { inspectCommit, verifyCommit } from '../../src/atproto/firehose/verify.js';
import { readCar, writeCar } from '../../src/atproto/repo/car.js';
import { cidOf, linkTo } from '../../src/atproto/repo/cid.js';
import { Mst } from '../../src/atproto/repo/mst.js';
import { heightOf } from '../../src/atproto/repo/mst-node.js';
import { proveRecords, verifyRecord } from '../../src/atproto/repo/proof.js';
import { verifyRepo } from '../../src/atproto/repo/read.js';
import { streamOf, utf8 } from '../../src/base/bytes.js';
import { decodeMultikey } from '../../src/identity/multikey.js';
import { OfficialRepo, verifyProofs, verifyRepoCar } from '../at-peers/official-repo.js';
import { fromJson, TestRepo } from './support/repos.js';

const RUNS = Number(process.env.RUNS ?? 1);
const DID = 'did:web:alice.example';

// Equally many keys of each height, so that a few dozen records make a deep tree with every kind of gap.
const candidates = Array.from({ length: 6_000 }, (_, n) => `com.example.${n % 2 ? 'like' : 'post'}/${n}`);
const PATHS = [0, 1, 2, 3, 4].flatMap((height) => candidates.filter((path) => heightOf(path) === height).slice(0, 10));

const record = fc.nat(5).map((n) => ({ $type: 'com.example.post', n }));
const write = fc.record({ path: fc.constantFrom(...PATHS), record: fc.option(record, { freq: 2 }) });
const writes = (maxLength) => fc.uniqueArray(write, { selector: ({ path }) => path, maxLength, size: 'max' });
const history = fc.tuple(writes(40), fc.array(writes(8), { maxLength: 8 })).map(([first, rest]) => [first, ...rest]);
const curve = fc.constantFrom('secp256k1', 'P-256');
const keyOf = (official) => decodeMultikey(official.keypair.did().slice('did:key:'.length));

test('we accept every commit of @atproto/repo, get its roots, and read its exports and proofs', async () => {
  await fc.assert(
    fc.asyncProperty(history, curve, fc.constantFrom(...PATHS), async (commits, curve, path) => {
      const official = await OfficialRepo.create(DID, curve);
      const key = keyOf(official);
      const ours = new TestRepo({ did: DID });
      for (const writes of commits) {
        const { state } = official;
        const payload = fromJson(await official.commit(writes));
        const verdict = await verifyCommit(payload, { key, state, now: Date.now() });
        expect(verdict).toMatchObject({ ok: true, proved: true, ...official.state });
        ours.commit(writes);
        expect(ours.data).toBe(official.state.data);
      }
      const read = [];
      const onRecords = (batch) => void read.push(...batch.map(({ path, cid }) => [path, cid]));
      await verifyRepo(streamOf(await official.car()), key, { onRecords });
      expect(read).toEqual([...ours.records.keys()].sort().map((path) => [path, ours.records.get(path).cid]));
      const proved = await verifyRecord(await official.proof(path), path, key);
      expect(proved.record?.cid).toBe(ours.records.get(path)?.cid);
    }),
    { numRuns: 25 * RUNS },
  );
});

test('@atproto/repo accepts our exports, diffs, and proofs of inclusion and absence', async () => {
  await fc.assert(
    fc.asyncProperty(history, curve, fc.subarray(PATHS, { maxLength: 6 }), async (commits, curve, paths) => {
      const repo = new TestRepo({ did: DID, curve });
      const last = commits.map((writes) => repo.commit(writes)).at(-1);
      const { creates } = await verifyRepoCar(repo.car(), DID, repo.didKey);
      expect(creates).toHaveLength(repo.records.size);

      const shown = [
        [proveRecords(repo.car(), paths), paths],
        [last.blocks, last.ops.map(({ path }) => path)],
      ];
      for (const [proof, paths] of shown) {
        const claims = paths.map((path) => {
          const [collection, rkey] = path.split('/');
          return { collection, rkey, cid: repo.records.has(path) ? linkTo(repo.records.get(path).cid) : null };
        });
        expect(await verifyProofs(proof, claims, DID, repo.didKey)).toEqual({ verified: claims, unverified: [] });
      }
    }),
    { numRuns: 10 * RUNS },
  );
});

const OTHER = utf8('another record');
const other = linkTo(cidOf(OTHER));
/** An operation may claim anything of a part of the tree that the blocks do not show. */
const orUnshown = (...codes) => [...codes, 'MstNodeMissing'];

/** Yields `[what, payload, codes]` for each single change. The record `other` is at hand, so that no lie is cheap to see. */
function* singleChanges(payload, before) {
  const { root, blocks } = readCar(payload.blocks);
  const base = { ...payload, blocks: writeCar(root, [...blocks, [cidOf(OTHER), OTHER]]) };
  const { ops } = payload;
  const unused = PATHS.filter((path) => !ops.some((op) => op.path === path)).filter((_, n) => n % 4 === 0);
  for (const [index, op] of ops.entries()) {
    const changed = (fields) => ({ ...base, ops: ops.with(index, { ...op, ...fields }) });
    // Some hosts tell of a write that changed nothing. To leave that out is no lie.
    if (!op.prev?.equals(op.cid)) {
      yield ['dropped', { ...base, ops: ops.toSpliced(index, 1) }, orUnshown('InversionMismatch')];
      for (const path of unused) yield ['path', changed({ path }), orUnshown('OpMismatch', 'InversionMismatch')];
    }
    yield ['doubled', { ...base, ops: [...ops, op] }, ['PathRepeated']];
    yield ['cid', changed({ cid: other }), [op.cid ? 'OpMismatch' : 'OpInvalid']];
    yield ['prev', changed({ prev: other }), [op.prev ? 'InversionMismatch' : 'OpInvalid']];
    if (op.prev) yield ['no prev', changed({ prev: null }), ['OpInvalid']];
    if (op.cid) yield ['no cid', changed({ cid: null }), ['OpInvalid']];
    for (const action of ['create', 'update', 'delete', 'move']) {
      if (action !== op.action) yield ['action', changed({ action }), ['OpInvalid']];
    }
  }
  for (const path of unused) {
    const added = (op) => ({ ...base, ops: [...ops, { path, ...op }] });
    yield ['extra create', added({ action: 'create', cid: other }), orUnshown('OpMismatch')];
    const codes = orUnshown(before.get(path) ? 'OpMismatch' : 'InversionMismatch');
    yield ['extra delete', added({ action: 'delete', cid: null, prev: other }), codes];
  }
  yield ['prevData', { ...base, prevData: other }, ['InversionMismatch']];

  const nodesOf = (node) => (node?.keys ? [node.cid, ...node.children.flatMap(nodesOf)] : []);
  const oldNodes = new Set(nodesOf(before.root));
  const records = new Set(ops.map(({ cid }) => String(cid)));
  for (const [cid, bytes] of blocks) {
    const flipped = Uint8Array.from(bytes, (byte, at) => (at === bytes.length >> 1 ? byte ^ 1 : byte));
    yield ['bit', { ...base, blocks: writeCar(root, new Map(blocks).set(cid, flipped)) }, ['BlockHashMismatch']];
    // An old node is carried in case it is needed. The empty tree is known to all.
    if (oldNodes.has(cid) || cid === Mst.empty.cid) continue;
    const missing = cid === root ? 'CommitMissing' : records.has(cid) ? 'RecordMissing' : 'MstNodeMissing';
    const rest = [...blocks].filter(([each]) => each !== cid);
    yield ['block dropped', { ...base, blocks: writeCar(root, rest) }, [missing]];
  }
}

test('any single change to the operations or the needed blocks of its commits is refused, with the right code', async () => {
  const seen = new Set();
  await fc.assert(
    fc.asyncProperty(writes(40), writes(5), async (first, second) => {
      const official = await OfficialRepo.create(DID, 'secp256k1');
      await official.commit(first);
      const before = Mst.load(official.state.data, readCar(await official.car()).blocks);
      const payload = fromJson(await official.commit(second));
      for (const [what, changed, codes] of singleChanges(payload, before)) {
        const { code } = inspectCommit(changed, { now: Date.now() });
        if (!codes.includes(code)) expect.fail(`${what}: ${code}, not ${codes.join(' or ')}`);
        seen.add(code);
      }
    }),
    { numRuns: 40 * RUNS },
  );
  expect(seen.size).toBe(8);
});
