import { storeCorrupt } from '../store/errors.js';
import type { Store } from '../store/port.js';
import { emptySummary, HASH_BYTES, join, type Leaf, leafOfPacked, type Summary } from './hashes.js';
import { required } from '../base/error.js';
import { PACKED_CID_BYTES } from './packed-cid.js';

/**
 * The tree in format 1: a radix trie on the hex digits of the keys, one row a page. A page's path is the digits that
 * its keys share. Its row is `<keyPrefix>#<path>`, and holds one of:
 *
 *   bucket   0x00, then the 32-byte digest of each CID, in key order
 *   branch   0x01, then for each next digit 0 to f: a count (uint32, big-endian), and the hash unless the count is 0
 *
 * An empty set has no row. Keys are not stored, which halves the size: hashing a bucket again is cheap. When a bucket
 * splits or a branch merges is not part of the format. A row counts only if the root leads to it.
 */
export type Page = Bucket | Branch;

export interface Bucket {
  readonly kind: 'bucket';
  readonly path: string;
  readonly leaves: readonly Leaf[];
}

export interface Branch {
  readonly kind: 'branch';
  readonly path: string;
  readonly slots: readonly Summary[];
}

export const BITS_PER_DIGIT = 4;
export const SLOTS = 16;
const BUCKET_TAG = 0;
const BRANCH_TAG = 1;
const COUNT_BYTES = 4;

export const depthOf = (path: string): number => path.length * BITS_PER_DIGIT;
export const childPath = (path: string, digit: number): string => path + digit.toString(16);
export const emptyBucket = (path: string): Bucket => ({ kind: 'bucket', path, leaves: [] });

export const countOf = (page: Page): number =>
  page.kind === 'bucket' ? page.leaves.length : page.slots.reduce((sum, slot) => sum + slot.count, 0);

/** Combines neighbouring slots into one summary at `depth`. Their number is a power of two. */
export function joinSlots(slots: readonly Summary[], depth: number): Summary {
  if (slots.length === 1) return required(slots[0], 'a slot');
  const half = slots.length / 2;
  return join(joinSlots(slots.slice(0, half), depth + 1), joinSlots(slots.slice(half), depth + 1), depth);
}

export function encodePage(page: Page): Uint8Array | undefined {
  if (page.kind === 'bucket') {
    if (page.leaves.length === 0) return undefined;
    const row = new Uint8Array(1 + page.leaves.length * PACKED_CID_BYTES);
    row[0] = BUCKET_TAG;
    page.leaves.forEach((leaf, index) => row.set(leaf.packedCid, 1 + index * PACKED_CID_BYTES));
    return row;
  }
  const row = new Uint8Array(1 + SLOTS * (COUNT_BYTES + HASH_BYTES));
  const view = new DataView(row.buffer);
  row[0] = BRANCH_TAG;
  let at = 1;
  for (const { count, hash } of page.slots) {
    view.setUint32(at, count);
    if (count > 0) row.set(hash, at + COUNT_BYTES);
    at += COUNT_BYTES + (count > 0 ? HASH_BYTES : 0);
  }
  return row.subarray(0, at);
}

/** Decodes a page, and checks it against `count`, which is what its parent says it holds. The root has no parent. */
function decodePage(path: string, row: Uint8Array | undefined, count?: number): Page {
  const page = row === undefined ? emptyBucket(path) : (decodeBucket(path, row) ?? decodeBranch(path, row));
  if (page === undefined || (count !== undefined && countOf(page) !== count)) {
    throw storeCorrupt(`page "${path}" of a digest is missing or unreadable`);
  }
  return page;
}

function decodeBucket(path: string, row: Uint8Array): Bucket | undefined {
  if (row[0] !== BUCKET_TAG || row.length % PACKED_CID_BYTES !== 1) return undefined;
  const leaves: Leaf[] = [];
  for (let at = 1; at < row.length; at += PACKED_CID_BYTES) {
    leaves.push(leafOfPacked(row.subarray(at, at + PACKED_CID_BYTES)));
  }
  return { kind: 'bucket', path, leaves };
}

function decodeBranch(path: string, row: Uint8Array): Branch | undefined {
  if (row[0] !== BRANCH_TAG) return undefined;
  const view = new DataView(row.buffer, row.byteOffset, row.length);
  const slots: Summary[] = [];
  let at = 1;
  while (slots.length < SLOTS && at + COUNT_BYTES <= row.length) {
    const count = view.getUint32(at);
    at += COUNT_BYTES;
    if (count === 0) slots.push(emptySummary(depthOf(path) + BITS_PER_DIGIT));
    else slots.push({ count, hash: row.subarray(at, (at += HASH_BYTES)) });
  }
  return slots.length === SLOTS && at === row.length ? { kind: 'branch', path, slots } : undefined;
}

/** Reads one tree's pages from the store. */
export class PageRows {
  constructor(
    private readonly store: Pick<Store, 'getBytes'>,
    private readonly keyPrefix: string,
  ) {}

  key(path: string): string {
    return `${this.keyPrefix}#${path}`;
  }

  /** The page at `path`, or the bucket above it that holds its keys. One trip to the store. */
  async find(path: string): Promise<Page> {
    const keys = Array.from({ length: path.length + 1 }, (_, length) => this.key(path.slice(0, length)));
    const rows = await this.store.getBytes(keys);
    let page = decodePage('', rows[0]);
    for (let length = 1; length <= path.length && page.kind === 'branch'; length++) {
      const { count } = required(page.slots[parseInt(path.charAt(length - 1), 16)], 'a slot');
      page = decodePage(path.slice(0, length), count === 0 ? undefined : rows[length], count);
    }
    return page;
  }

  /** The pages under those digits, in one trip to the store. Each is decoded only when it is iterated. */
  async children(branch: Branch, digits: readonly number[]): Promise<Iterable<[digit: number, page: Page]>> {
    const countAt = (digit: number): number => required(branch.slots[digit], 'a slot').count;
    const stored = digits.filter((digit) => countAt(digit) > 0);
    const rows = await this.store.getBytes(stored.map((digit) => this.key(childPath(branch.path, digit))));
    return (function* () {
      for (const digit of digits) {
        yield [digit, decodePage(childPath(branch.path, digit), rows[stored.indexOf(digit)], countAt(digit))];
      }
    })();
  }
}
