import { toHex } from '../base/bytes.js';
import { required } from '../base/error.js';
import { sha256 } from '../crypto/hash.js';
import { CID_CHARS, packCid, spellCid } from './packed-cid.js';

// The hashes of spec/digest.md.

export const HASH_BYTES = 32;
export const KEY_BITS = 256;

/** A message in the tree. */
export interface Leaf {
  readonly key: Uint8Array;
  readonly packedCid: Uint8Array;
}

/** The hash and the size of a set of messages. */
export interface Summary {
  readonly hash: Uint8Array;
  readonly count: number;
}

const pairInput = new Uint8Array(2 * HASH_BYTES);
/** A reused buffer for hashing a leaf: 0x00, the key, the CID. */
const leafInput = new Uint8Array(1 + HASH_BYTES + CID_CHARS);
const cidInput = new Uint8Array(CID_CHARS);

function hashPair(left: Uint8Array, right: Uint8Array): Uint8Array {
  pairInput.set(left);
  pairInput.set(right, HASH_BYTES);
  return sha256(pairInput);
}

function hashLeaf({ key, packedCid }: Leaf): Uint8Array {
  leafInput.set(key, 1);
  spellCid(packedCid, leafInput, 1 + HASH_BYTES);
  return sha256(leafInput);
}

const emptyByHeight: Summary[] = [{ hash: new Uint8Array(HASH_BYTES), count: 0 }];

export function emptySummary(depth: number): Summary {
  while (emptyByHeight.length <= KEY_BITS) {
    const { hash } = required(emptyByHeight.at(-1), 'the empty leaf');
    emptyByHeight.push({ hash: hashPair(hash, hash), count: 0 });
  }
  return required(emptyByHeight[KEY_BITS - depth], 'a depth from 0 to 256');
}

export const emptyHash = (depth: number): string => toHex(emptySummary(depth).hash);

export const leafOfCid = (cid: string): Leaf => ({ key: sha256(cid), packedCid: packCid(cid) });

export function leafOfPacked(packedCid: Uint8Array): Leaf {
  spellCid(packedCid, cidInput, 0);
  return { key: sha256(cidInput), packedCid };
}

/** Combines the summaries of two halves into that of their parent at `depth`. */
export function join(left: Summary, right: Summary, depth: number): Summary {
  const count = left.count + right.count;
  if (count === 0) return emptySummary(depth);
  if (count === 1) return left.count === 1 ? left : right;
  return { hash: hashPair(left.hash, right.hash), count };
}

/** Hashes a run of leaves. They must be distinct, in key order, and share their first `depth` bits. */
export function summarize(leaves: readonly Leaf[], depth: number, from = 0, to = leaves.length): Summary {
  if (from === to) return emptySummary(depth);
  if (from + 1 === to) return { hash: hashLeaf(required(leaves[from], 'a leaf')), count: 1 };
  let middle = from;
  while (middle < to && bitAt(required(leaves[middle], 'a leaf').key, depth) === 0) middle++;
  return join(summarize(leaves, depth + 1, from, middle), summarize(leaves, depth + 1, middle, to), depth);
}

const bitAt = (key: Uint8Array, index: number): number => ((key[index >> 3] ?? 0) >> (7 - (index & 7))) & 1;

export function firstBits(key: Uint8Array, length: number): string {
  let bits = '';
  for (let index = 0; index < length; index++) bits += bitAt(key, index) === 0 ? '0' : '1';
  return bits;
}

/** The prefix of that length under which a message lies. */
export const keyBits = (cid: string, length: number): string => firstBits(sha256(cid), length);

export const isPrefix = (value: unknown): value is string =>
  typeof value === 'string' && value.length <= KEY_BITS && /^[01]*$/.test(value);

/** The prefix of the child at `index` among those `bits` levels down. `bits` is at least 1. */
export const childPrefix = (prefix: string, bits: number, index: number): string =>
  prefix + index.toString(2).padStart(bits, '0');

export function compareKeys(a: Leaf, b: Leaf): number {
  for (let at = 0; at < HASH_BYTES; at++) {
    const difference = (a.key[at] ?? 0) - (b.key[at] ?? 0);
    if (difference !== 0) return difference;
  }
  return 0;
}
