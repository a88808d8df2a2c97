import { toHex } from '../base/bytes.js';
import { assert } from '../base/error.js';
import { childPrefix, emptyHash, firstBits, isPrefix, KEY_BITS, type Leaf, summarize, type Summary } from './hashes.js';
import { unpackCid } from './packed-cid.js';
import { BITS_PER_DIGIT, type Branch, depthOf, joinSlots, type Page, type PageRows, SLOTS } from './pages.js';

export interface Subtree {
  /** In hex. */
  readonly hash: string;
  readonly count: number;
}

export interface Child extends Subtree {
  readonly prefix: string;
}

/** Reads a tree that is not changing. `DigestTree` says what each method returns. */
export class TreeView {
  constructor(private readonly rows: PageRows) {}

  async subtree(prefix: string): Promise<Subtree> {
    const [only] = await this.children(prefix, 0);
    return only ? { hash: only.hash, count: only.count } : { hash: emptyHash(prefix.length), count: 0 };
  }

  async children(prefix: string, bits: number, limit = Infinity): Promise<Child[]> {
    const depth = prefix.length + bits;
    assert(Number.isInteger(bits) && bits >= 0 && depth <= KEY_BITS, 'children lie within the bits of a key');
    const children: Child[] = [];
    for await (const page of this.#cover(prefix, depth)) {
      const parts =
        page.kind === 'bucket' ? splitLeaves(within(page.leaves, prefix), depth) : splitSlots(page, prefix, depth);
      for (const [prefix, { hash, count }] of parts) children.push({ prefix, hash: toHex(hash), count });
      if (children.length >= limit) break;
    }
    return children.slice(0, limit);
  }

  async leaves(prefix: string, limit: number): Promise<string[]> {
    const cids: string[] = [];
    for await (const page of this.#cover(prefix, Infinity)) {
      assert(page.kind === 'bucket', 'no branch reaches an endless depth');
      for (const leaf of within(page.leaves, prefix)) cids.push(unpackCid(leaf.packedCid));
      if (cids.length >= limit) break;
    }
    return cids.slice(0, limit);
  }

  /** The highest pages that know the hashes at `depth` under `prefix`, in key order. */
  async *#cover(prefix: string, depth: number): AsyncGenerator<Page> {
    assert(isPrefix(prefix), 'a prefix is at most 256 bits');
    // A hash at a page's own depth is already in its parent's slot.
    const digits = prefix.slice(0, Math.max(0, depth - 1)).match(/[01]{4}/g) ?? [];
    const path = digits.map((bits) => parseInt(bits, 2).toString(16)).join('');
    yield* this.#descend(await this.rows.find(path), prefix, depth);
  }

  async *#descend(page: Page, prefix: string, depth: number): AsyncGenerator<Page> {
    if (page.kind === 'bucket' || depth <= depthOf(page.path) + BITS_PER_DIGIT) {
      yield page;
      return;
    }
    const { from, to } = slotRange(page, prefix);
    const digits = page.slots.flatMap(({ count }, digit) => (count > 0 && digit >= from && digit < to ? [digit] : []));
    for (const [, child] of await this.rows.children(page, digits)) yield* this.#descend(child, prefix, depth);
  }
}

const within = (leaves: readonly Leaf[], prefix: string): Leaf[] =>
  leaves.filter((leaf) => firstBits(leaf.key, prefix.length) === prefix);

/** The slots of a branch that lie under `prefix`. */
function slotRange({ path }: Branch, prefix: string): { from: number; to: number } {
  const bits = prefix.slice(depthOf(path), depthOf(path) + BITS_PER_DIGIT);
  const from = parseInt(bits.padEnd(BITS_PER_DIGIT, '0'), 2);
  return { from, to: from + (SLOTS >> bits.length) };
}

function* splitLeaves(leaves: readonly Leaf[], depth: number): Iterable<[string, Summary]> {
  const prefixes = leaves.map((leaf) => firstBits(leaf.key, depth));
  for (const prefix of new Set(prefixes)) {
    yield [prefix, summarize(leaves, depth, prefixes.indexOf(prefix), prefixes.lastIndexOf(prefix) + 1)];
  }
}

function* splitSlots(branch: Branch, prefix: string, depth: number): Iterable<[string, Summary]> {
  const pathBits = [...branch.path].reduce((bits, digit) => childPrefix(bits, BITS_PER_DIGIT, parseInt(digit, 16)), '');
  const width = SLOTS >> (depth - pathBits.length);
  const { from, to } = slotRange(branch, prefix);
  for (let digit = from; digit < to; digit += width) {
    const summary = joinSlots(branch.slots.slice(digit, digit + width), depth);
    if (summary.count > 0) yield [childPrefix(pathBits, BITS_PER_DIGIT, digit).slice(0, depth), summary];
  }
}
