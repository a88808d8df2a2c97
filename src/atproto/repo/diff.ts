/** What changed between two trees, and how to prove it. */
import { quote, ReplicaError } from '../../base/error.js';
import type { Cid } from './cid.js';
import { blockOf, type Branch, cidOfSubtree, type Mst, opened, slotOf, type Subtree } from './mst.js';

/** A change at one path. A create has no `prev`, and a delete no `cid`. */
export interface Change {
  readonly path: string;
  readonly cid: Cid | null;
  readonly prev: Cid | null;
}

export interface TreeDiff {
  /** The changes, in the order of their paths. */
  readonly changes: readonly Change[];
  readonly created: readonly Branch[];
  readonly deleted: readonly Branch[];
}

const below = (nodes: readonly Branch[]): Subtree[] =>
  nodes.flatMap(({ children }) => children.filter((child) => child !== null));

function without(level: readonly Subtree[], other: readonly Subtree[]): Branch[] {
  const shared = new Set(other.map(cidOfSubtree));
  return level.filter((subtree) => !shared.has(cidOfSubtree(subtree))).map(opened);
}

const entriesOf = (nodes: readonly Branch[]): Map<string, Cid | undefined> =>
  new Map(nodes.flatMap(({ keys, values }) => keys.map((key, index) => [key, values[index]] as const)));

/** Compares two trees a level at a time, and skips the subtrees that they share. */
export function diffTrees(before: Mst, after: Mst): TreeDiff {
  const deleted: Branch[][] = [];
  const created: Branch[][] = [];
  for (let height = Math.max(before.height, after.height); height >= 0; height--) {
    const was = height === before.height ? [before.root] : below(deleted.at(-1) ?? []);
    const is = height === after.height ? [after.root] : below(created.at(-1) ?? []);
    deleted.push(without(was, is));
    created.push(without(is, was));
  }
  const [was, is] = [entriesOf(deleted.flat()), entriesOf(created.flat())];
  const changes = [...new Set([...was.keys(), ...is.keys()])]
    .sort()
    .map((path) => ({ path, cid: is.get(path) ?? null, prev: was.get(path) ?? null }))
    .filter(({ cid, prev }) => cid !== prev);
  return { changes, created: created.flat(), deleted: deleted.flat() };
}

/** The nodes from the root to the key, or to where it would be. With `adjacent`, also on to the keys on either side. */
export function pathTo(tree: Mst, key: string, { adjacent = false } = {}): Branch[] {
  const descend = (subtree: Subtree | null | undefined): Branch[] => {
    if (!subtree) return [];
    const node = opened(subtree);
    const at = slotOf(node, key);
    if (node.keys[at] !== key) return [node, ...descend(node.children[at])];
    return adjacent ? [node, ...descend(node.children[at]), ...descend(node.children[at + 1])] : [node];
  };
  return descend(tree.root);
}

export const blocksOf = (nodes: Iterable<Branch>): Map<Cid, Uint8Array> =>
  new Map([...new Set(nodes)].map((node) => [cidOfSubtree(node), blockOf(node)]));

/** The nodes that a commit carries: the new ones, and those that undoing its changes needs, in whatever order. */
export function diffBlocks(after: Mst, { changes, created }: TreeDiff): Map<Cid, Uint8Array> {
  return blocksOf([...created, ...changes.flatMap(({ path }) => pathTo(after, path, { adjacent: true }))]);
}

export function checkChange(tree: Mst, { path, cid }: Pick<Change, 'path' | 'cid'>): void {
  const held = tree.get(path);
  if (held === cid) return;
  const claim = `An operation leaves ${cid ?? 'nothing'} at ${quote(path)}`;
  throw new ReplicaError('OpMismatch', `${claim}, but the signed tree has ${held ?? 'nothing'} there.`);
}

/** The tree as it was before the changes, each of which must have left what it claims. */
export function undoChanges(tree: Mst, changes: readonly Change[]): Mst {
  return changes.reduceRight((later, change) => {
    checkChange(later, change);
    return later.with(change.path, change.prev);
  }, tree);
}
