// Each codec that is written by hand against the library that it stands in for, and every parser against damaged input.
import { CarBufferReader } from '@ipld/car/buffer-reader';
import * as CarBufferWriter from '@ipld/car/buffer-writer';
import * as library from '@ipld/dag-cbor';
import fc from 'fast-check';
import { CID } from 'multiformats/cid';
import { identity } from 'multiformats/hashes/identity';
import { sha256 } from 'multiformats/hashes/sha2';
import { describe, expect, test } from 'vitest';
import { inspectCommit, inspectSync, verifyCommit } from '../../src/atproto/firehose/verify.js';
import { readCar, writeCar } from '../../src/atproto/repo/car.js';
import { decodeCbor, encodeCbor } from '../../src/atproto/repo/cbor.js';
import { cidOf, linkTo, readCid, writeCid } from '../../src/atproto/repo/cid.js';
import { readCommit } from '../../src/atproto/repo/commit.js';
import { recordToJson } from '../../src/atproto/repo/json.js';
import { encodeNode, heightOf, readNode, sharedPrefix } from '../../src/atproto/repo/mst-node.js';
import { blockOf, cidOfSubtree, Mst } from '../../src/atproto/repo/mst.js';
import { verifyRepo } from '../../src/atproto/repo/read.js';
import { isTid, tidAt, tidMillis } from '../../src/atproto/repo/syntax.js';
import { streamOf, toHex } from '../../src/base/bytes.js';
import { ReplicaError } from '../../src/base/error.js';
import { TestRepo } from './support/repos.js';

const runs = (count) => ({ numRuns: count * Number(process.env.RUNS ?? 1) });
const cid = fc.uint8Array().map(cidOf);
const text = fc.string({ unit: 'binary', maxLength: 30 });
const { value } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 3 },
    fc.constantFrom(null, true, false, 23, 24, 255, 256, 65_535, 65_536, 2 ** 32, -(2n ** 63n), 2n ** 53n),
    fc.maxSafeInteger(),
    text,
    fc.uint8Array(),
    cid.map(linkTo),
    fc.array(tie('value'), { maxLength: 4 }),
    fc.dictionary(text, tie('value'), { maxKeys: 4, noNullPrototype: true }),
  ),
}));

/** One to three bytes changed, added or removed, or the end cut off. */
const damaged = (original) =>
  fc
    .tuple(original, fc.array(fc.tuple(fc.noBias(fc.nat()), fc.nat(255), fc.nat(9)), { minLength: 1, maxLength: 3 }))
    .map(([bytes, edits]) => {
      const result = [...bytes];
      for (const [place, byte, kind] of edits) {
        const at = place % (result.length + 1);
        if (kind === 9) result.length = at;
        else if (kind < 3) result[at] ^= 1 << (byte % 8);
        else result.splice(at, kind === 7 ? 0 : 1, ...(kind === 8 ? [] : [byte]));
      }
      return Uint8Array.from(result);
    });

/** `undefined` for a named refusal. Anything else that is thrown fails the test. */
function unlessRefused(parse) {
  try {
    return { parsed: parse() };
  } catch (error) {
    if (!(error instanceof ReplicaError)) throw error;
  }
}

test('a tree that is read from blocks and then edited has the blocks of one that is built from its records', () => {
  const key = fc.nat(300).map((n) => `a/${n}`);
  const built = (records) => [...records].reduce((tree, [path, value]) => tree.with(path, value), Mst.empty);
  const nodesOf = (node) => (node ? [node, ...node.children.flatMap(nodesOf)] : []);
  const blocksOf = (tree) => new Map(nodesOf(tree.root).map((node) => [cidOfSubtree(node), blockOf(node)]));
  const records = fc.array(fc.tuple(key, cid), { maxLength: 150, size: 'max' });
  const edits = fc.array(fc.tuple(key, fc.option(cid, { freq: 2 })), { maxLength: 30, size: 'max' });
  const property = fc.property(records, edits, (records, edits) => {
    const before = built(records);
    const loaded = Mst.load(before.cid, blocksOf(before));
    const edited = edits.reduce((tree, [path, value]) => tree.with(path, value), loaded);
    const expected = built([...new Map([...records, ...edits])].filter(([, value]) => value !== null));
    expect(blocksOf(edited)).toEqual(blocksOf(expected));
    expect(blocksOf(loaded)).toEqual(blocksOf(before));
  });
  fc.assert(property, runs(60));
});

describe('against the libraries', () => {
  test('CIDs', () => {
    const property = fc.property(fc.uint8Array(), fc.constantFrom(0x71, 0x55), (block, codec) => {
      const theirs = CID.createV1(codec, sha256.digest(block));
      const written = new Uint8Array(36);
      writeCid(String(theirs), written, 0);
      expect([readCid(theirs.bytes, 0), written]).toEqual([String(theirs), theirs.bytes]);
      expect(cidOf(block) === String(theirs)).toBe(codec === 0x71);
    });
    fc.assert(property, runs(200));
  });

  test('DAG-CBOR', () => {
    const property = fc.property(value, (given) => void expect(decodeCbor(library.encode(given))).toEqual(given));
    fc.assert(property, runs(500));
  });

  test('links, of our kind and of others, which keep nothing of the bytes that they were read from', () => {
    const codec = fc.constantFrom(0x71, 0x55, 0x70, 0x0129);
    const digest = fc.oneof(
      fc.uint8Array().map((bytes) => sha256.digest(bytes)),
      fc.uint8Array({ minLength: 30, maxLength: 34 }).map((bytes) => identity.digest(bytes)),
    );
    const property = fc.property(codec, digest, (codec, digest) => {
      const bytes = library.encode(CID.createV1(codec, digest));
      const [theirs, ours] = [library.decode(Uint8Array.from(bytes)), decodeCbor(bytes)];
      bytes.fill(0);
      expect(ours).toStrictEqual(theirs);
      expect(ours.bytes.buffer.byteLength).toBe(ours.bytes.length);
      expect([String(ours), ours.equals(theirs)]).toEqual([String(theirs), true]);
    });
    fc.assert(property, runs(100));
  });

  test.each([0, 23, 24, 64, 255, 256, 10_000])('what a commit signs, with a signature of %i bytes', (length) => {
    const fields = { did: 'did:web:example.com', version: 3, rev: tidAt(1), data: linkTo(cidOf(new Uint8Array())) };
    const bytes = library.encode({ ...fields, sig: new Uint8Array(length) });
    expect(toHex(readCommit(cidOf(bytes), bytes).unsigned)).toBe(toHex(library.encode(fields)));
  });

  test('CARs', () => {
    const size = fc.constantFrom(0, 1, 91, 92, 16_347, 16_348);
    const property = fc.property(cid, fc.uniqueArray(size), (root, sizes) => {
      const blocks = sizes.map((length) => new Uint8Array(length)).map((bytes) => [cidOf(bytes), bytes]);
      const writer = CarBufferWriter.createWriter(new ArrayBuffer(40_000), { roots: [linkTo(root)] });
      for (const [cid, bytes] of blocks) writer.write({ cid: linkTo(cid), bytes });
      const theirs = writer.close();
      expect(Buffer.compare(writeCar(root, blocks), theirs)).toBe(0);
      const read = readCar(theirs);
      expect([read.root, ...[...read.blocks.values()].map(cidOf)]).toEqual([root, ...blocks.map(([cid]) => cid)]);
    });
    fc.assert(property, runs(50));
  });

  test('tree nodes', () => {
    const key = fc
      .tuple(fc.constantFrom(1, 21, 22, 253, 254, 500), fc.nat(999))
      .map(([length, n]) => `a/${'k'.repeat(length)}${n}`)
      .filter((key) => heightOf(key) === 1);
    const entries = fc.uniqueArray(fc.tuple(key, cid, fc.option(cid)), {
      selector: ([k]) => k,
      maxLength: 30,
      size: 'max',
    });
    const property = fc.property(entries, cid, (list, left) => {
      const keys = list.map(([key]) => key).sort();
      const node = { keys, values: list.map(([, v]) => v), children: [left, ...list.map(([, , t]) => t)] };
      const e = list.map(([, v, t], index) => {
        const p = sharedPrefix(keys[index - 1] ?? '', keys[index]);
        return { p, k: Buffer.from(keys[index].slice(p)), v: linkTo(v), t: t && linkTo(t) };
      });
      const theirs = library.encode({ e, l: linkTo(left) });
      expect(toHex(encodeNode(node))).toBe(toHex(theirs));
      expect(readNode(cidOf(theirs), theirs, { height: 1, after: '', before: 'b' }).node).toEqual(node);
    });
    fc.assert(property, runs(60));
  });
});

test('a TID keeps its time, and sorts by it', () => {
  // A revision of the live network, and the time of its message.
  expect(Math.abs(tidMillis('3lhhxizu5wr2d') - Date.parse('2025-02-06T01:43:22.273Z'))).toBeLessThan(1_000);
  const micros = fc.maxSafeNat();
  const property = fc.property(micros, micros, fc.nat(1023), (a, b, clock) => {
    expect([isTid(tidAt(a, clock)), tidMillis(tidAt(a, clock))]).toEqual([true, a / 1000]);
    expect(tidAt(a, clock) < tidAt(b)).toBe(a < b);
  });
  fc.assert(property);
});

describe('strict DAG-CBOR', () => {
  test.each([
    ['a2616201616102', 'out of order'],
    ['a262616101616202', 'out of order'],
    ['a2616101616102', 'repeated'],
    ['a10102', 'not text'],
    ['1817', 'shortest form'],
    ['1b00000000ffffffff', 'shortest form'],
    ['1b8000000000000000', '64 bits'],
    ['9f01ff', 'indefinite'],
    ['fb3ff8000000000000', 'float'],
    ['f7', 'simple value'],
    ['c100', 'not a link'],
    ['d82a420001', 'not a CID'],
    ['62c328', 'UTF-8'],
    ['0101', 'more follows'],
    ['9affffffff', 'ends inside'],
    ['5b0020000000000000', 'ends inside'],
    [`${'81'.repeat(129)}00`, 'deeper'],
  ])('refuses case %#', (hex, cause) => expect(() => decodeCbor(Buffer.from(hex, 'hex'))).toThrow(cause));

  test('keeps __proto__ as a key, a byte order mark as text, and large integers exact', () => {
    const record = JSON.parse('{"text":"\ufeff\ufffd","__proto__":{"admin":true}}');
    const json = recordToJson(encodeCbor({ ...record, n: 2n ** 60n }));
    expect(JSON.stringify(json)).toBe(JSON.stringify({ n: '1152921504606846976', ...record }));
    expect(json.admin).toBeUndefined();
  });
});

describe('fuzzing', () => {
  const now = Date.parse('2026-01-01');
  const repo = new TestRepo({ seed: 'fuzz', now: () => now });
  const write = (n, record = { n }) => ({ path: `com.example.post/${n}`, record });
  repo.commit(Array.from({ length: 20 }, (_, n) => write(n)));
  const { state } = repo;
  const payload = repo.commit([write(3, null), write(4, { edited: true }), write(99)]);

  test('CBOR is refused, or is the one encoding of its value', () => {
    const property = fc.property(damaged(value.map(encodeCbor)), (bytes) => {
      const result = unlessRefused(() => decodeCbor(bytes));
      if (result) expect(toHex(library.encode(result.parsed))).toBe(toHex(bytes));
      unlessRefused(() => recordToJson(bytes));
    });
    fc.assert(property, runs(3_000));
  });

  test('a node or a commit is refused, or is the one encoding of what was read', () => {
    const property = fc.property(damaged(fc.constantFrom(...repo.blocks().map(([, bytes]) => bytes))), (bytes) => {
      const node = unlessRefused(() => readNode(cidOf(bytes), bytes).node);
      if (node) expect(toHex(encodeNode(node.parsed))).toBe(toHex(bytes));
      const commit = unlessRefused(() => readCommit(cidOf(bytes), bytes));
      if (!commit) return;
      const { sig, ...unsigned } = library.decode(bytes);
      expect(toHex(commit.parsed.unsigned)).toBe(toHex(library.encode(unsigned)));
    });
    fc.assert(property, runs(3_000));
  });

  test('a damaged repository is refused, or reads the same, as it then does for the library', async () => {
    const whole = await verifyRepo(streamOf(repo.car()), repo.key);
    const property = fc.asyncProperty(damaged(fc.constant(repo.car())), async (bytes) => {
      const result = await verifyRepo(streamOf(bytes), repo.key).catch((error) => error);
      if (result instanceof ReplicaError) return;
      expect(result).toEqual(whole);
      expect(CarBufferReader.fromBytes(bytes).blocks()).toHaveLength(repo.blocks().length);
    });
    await fc.assert(property, runs(500));
  });

  test('a damaged message is refused, or proves the same', async () => {
    const proved = async (message) => {
      const verdict = await verifyCommit(message, { key: repo.key, state, now });
      return verdict.ok && JSON.stringify([verdict.did, verdict.rev, verdict.data, verdict.ops]);
    };
    const whole = await proved(payload);
    const property = fc.asyncProperty(damaged(fc.constant(encodeCbor(payload))), async (bytes) => {
      expect([false, whole]).toContain(await proved(unlessRefused(() => decodeCbor(bytes))?.parsed));
    });
    await fc.assert(property, runs(1_500));
  });

  test('any value in any field gets a verdict', () => {
    const field = fc.constantFrom(...Object.keys(payload), 'did', ...Object.keys(payload.ops[0]));
    const property = fc.property(field, value, fc.boolean(), (name, given, lenient) => {
      const ops = payload.ops.with(0, { ...payload.ops[0], [name]: given });
      const verdicts = [
        inspectCommit({ ...payload, ops, [name]: given }, { now, lenient }),
        inspectSync({ ...repo.sync(), [name]: given }, { now }),
        inspectCommit(given, { now }),
      ];
      for (const { ok, code } of verdicts) expect(typeof code).toBe(ok ? 'undefined' : 'string');
    });
    fc.assert(property, runs(1_000));
  });
});
