import { required } from '../base/error.js';
import type { Change } from './changes.js';
import { compareKeys, type Leaf, summarize, type Summary } from './hashes.js';
import {
  type Branch,
  type Bucket,
  childPath,
  countOf,
  depthOf,
  emptyBucket,
  encodePage,
  joinSlots,
  type Page,
  type PageRows,
  SLOTS,
} from './pages.js';

/** A fuller bucket splits. One change hashes its whole bucket again, so this bounds what a change costs. */
const MAX_BUCKET_LEAVES = 64;
/** An emptier branch becomes a bucket again. The gap to the split size keeps a set from splitting and merging often. */
const MIN_BRANCH_LEAVES = 32;

/** The rows that take a tree from one valid state to the next. `changes` are distinct and in key order. */
export async function rowsFor(rows: PageRows, changes: readonly Change[]): Promise<[string, Uint8Array | undefined][]> {
  const rewrite = new Rewrite(rows);
  await rewrite.apply(await rows.find(''), changes);
  return Array.from(rewrite.changed, ([path, page]) => [rows.key(path), encodePage(page)]);
}

class Rewrite {
  /** The changed pages, by path. An empty bucket stands for a page to delete. */
  readonly changed = new Map<string, Page>();

  constructor(private readonly rows: PageRows) {}

  /** The page's new summary, or `undefined` if the changes leave it as it was. */
  async apply(page: Page, changes: readonly Change[]): Promise<Summary | undefined> {
    if (page.kind === 'bucket') {
      const leaves = merge(page, changes);
      return leaves && this.#build(page.path, leaves);
    }

    const groups = byDigit(changes, page.path.length);
    const digits = groups.flatMap((group, digit) => (group.length > 0 ? [digit] : []));
    const slots = [...page.slots];
    for (const [digit, child] of await this.rows.children(page, digits)) {
      const summary = await this.apply(child, required(groups[digit], 'a group'));
      if (summary) slots[digit] = summary;
    }
    if (slots.every((slot, digit) => slot === page.slots[digit])) return undefined;

    const branch = { ...page, slots };
    if (countOf(branch) < MIN_BRANCH_LEAVES) return this.#build(page.path, await this.#dissolve(branch));
    return this.#put(branch);
  }

  #build(path: string, leaves: readonly Leaf[]): Summary {
    if (leaves.length <= MAX_BUCKET_LEAVES) return this.#put({ kind: 'bucket', path, leaves });
    const slots = byDigit(leaves, path.length).map((group, digit) =>
      group.length > 0 ? this.#build(childPath(path, digit), group) : summarize([], depthOf(childPath(path, digit))),
    );
    return this.#put({ kind: 'branch', path, slots });
  }

  #put(page: Page): Summary {
    this.changed.set(page.path, page);
    const depth = depthOf(page.path);
    return page.kind === 'bucket' ? summarize(page.leaves, depth) : joinSlots(page.slots, depth);
  }

  /** Removes the pages below a branch, and returns their leaves. */
  async #dissolve(branch: Branch): Promise<Leaf[]> {
    const leaves: Leaf[] = [];
    for (const [digit, { count }] of branch.slots.entries()) {
      if (count === 0) continue;
      const path = childPath(branch.path, digit);
      const page = this.changed.get(path) ?? new Map(await this.rows.children(branch, [digit])).get(digit);
      const child = required(page, 'a child page');
      leaves.push(...(child.kind === 'bucket' ? child.leaves : await this.#dissolve(child)));
      this.changed.set(path, emptyBucket(path));
    }
    return leaves;
  }
}

function byDigit<T extends Leaf>(leaves: readonly T[], position: number): T[][] {
  const groups = Array.from({ length: SLOTS }, (): T[] => []);
  const shift = position % 2 === 0 ? 4 : 0;
  for (const leaf of leaves) groups[((leaf.key[position >> 1] ?? 0) >> shift) & 15]?.push(leaf);
  return groups;
}

/** The bucket's leaves after the changes, or `undefined` if they are the same. */
function merge({ leaves }: Bucket, changes: readonly Change[]): Leaf[] | undefined {
  const merged: Leaf[] = [];
  let differs = false;
  let at = 0;
  for (const change of changes) {
    let leaf = leaves[at];
    for (; leaf !== undefined && compareKeys(leaf, change) < 0; leaf = leaves[++at]) merged.push(leaf);
    const wasPresent = leaf !== undefined && compareKeys(leaf, change) === 0;
    if (wasPresent) at++;
    if (change.isPresent) merged.push(change);
    differs ||= wasPresent !== change.isPresent;
  }
  return differs ? merged.concat(leaves.slice(at)) : undefined;
}
