/** An immutable Merkle search tree, which may be only partly loaded. */
import { ReplicaError } from '../../base/error.js';
import type { Blocks } from './car.js';
import { type Cid, cidOf, writeCid } from './cid.js';
import {
  EMPTY_TREE,
  encodeNode,
  heightOf,
  type Layout,
  type MstNode,
  type Place,
  placeOfChild,
  readNode,
} from './mst-node.js';

export interface Branch extends MstNode<Subtree> {
  /** The node's CID, computed on first use. */
  cid?: Cid;
  /** The layout of a block that differs from this node's at most in the CIDs of loaded children. */
  readonly layout?: Layout;
}

/** A loaded subtree, or the bare CID of one whose blocks are absent. */
export type Subtree = Branch | Cid;

export function nodeMissing(cid: Cid): ReplicaError {
  return new ReplicaError('MstNodeMissing', `The tree's node ${cid} is needed, but is not among the blocks.`);
}

export function opened(subtree: Subtree): Branch {
  if (typeof subtree === 'string') throw nodeMissing(subtree);
  return subtree;
}

export function blockOf({ keys, values, children, layout }: Branch): Uint8Array {
  if (!layout) return encodeNode({ keys, values, children: children.map((child) => child && cidOfSubtree(child)) });
  // Patches a copy of the old block. Most nodes of a diff only lead to the change, and encoding is slower.
  const bytes = Buffer.from(layout.bytes);
  children.forEach((child, index) => {
    if (child && typeof child !== 'string') writeCid(cidOfSubtree(child), bytes, layout.childrenAt[index] as number);
  });
  return bytes;
}

export function cidOfSubtree(subtree: Subtree): Cid {
  return typeof subtree === 'string' ? subtree : (subtree.cid ??= cidOf(blockOf(subtree)));
}

/** The index of the key, or of the child that would hold it. */
export function slotOf({ keys }: Branch, key: string): number {
  const index = keys.findIndex((other) => other >= key);
  return index < 0 ? keys.length : index;
}

const childAt = ({ children }: Branch, index: number): Subtree | null => children[index] ?? null;

function branch(
  keys: readonly string[],
  values: readonly Cid[],
  children: Branch['children'],
  layout?: Layout,
): Branch | null {
  return keys.length === 0 && children[0] === null ? null : { keys, values, children, cid: undefined, layout };
}

const NOTHING: Branch = { keys: [], values: [], children: [null], cid: EMPTY_TREE };

function split(subtree: Subtree | null, key: string): [Branch | null, Branch | null] {
  if (subtree === null) return [null, null];
  const node = opened(subtree);
  const { keys, values, children } = node;
  const at = slotOf(node, key);
  const [left, right] = split(childAt(node, at), key);
  return [
    branch(keys.slice(0, at), values.slice(0, at), [...children.slice(0, at), left]),
    branch(keys.slice(at), values.slice(at), [right, ...children.slice(at + 1)]),
  ];
}

function join(before: Subtree | null, after: Subtree | null): Subtree | null {
  if (before === null || after === null) return before ?? after;
  const [left, right] = [opened(before), opened(after)];
  const seam = join(childAt(left, left.keys.length), childAt(right, 0));
  const children = [...left.children.slice(0, -1), seam, ...right.children.slice(1)];
  return branch([...left.keys, ...right.keys], [...left.values, ...right.values], children);
}

/** Sets or removes a key. `depth` is how many levels below `subtree` the key belongs. */
function edit(subtree: Subtree | null, depth: number, key: string, value: Cid | null): Branch | null {
  const node = opened(subtree ?? NOTHING);
  const { keys, values, children } = node;
  const at = slotOf(node, key);
  const child = childAt(node, at);
  if (depth > 0) {
    const edited = edit(child, depth - 1, key, value);
    return branch(keys, values, children.with(at, edited), child && edited ? node.layout : undefined);
  }
  if (keys[at] !== key) {
    if (value === null) return branch(keys, values, children);
    const halves = split(child, key);
    return branch(keys.toSpliced(at, 0, key), values.toSpliced(at, 0, value), children.toSpliced(at, 1, ...halves));
  }
  if (value !== null) return branch(keys, values.with(at, value), children);
  const joined = join(child, childAt(node, at + 1));
  return branch(keys.toSpliced(at, 1), values.toSpliced(at, 1), children.toSpliced(at, 2, joined));
}

/** The tree. An operation that needs an absent node throws `MstNodeMissing`. */
export class Mst {
  static readonly empty = new Mst(NOTHING, 0);

  private constructor(
    readonly root: Subtree,
    readonly height: number,
  ) {}

  /** Loads and checks every node of `blocks` that the root reaches. */
  static load(root: Cid, blocks: Blocks): Mst {
    let height = 0;
    const load = (cid: Cid, expected?: Place): Subtree => {
      const bytes = blocks.get(cid);
      if (!bytes) return cid;
      const { node, place, layout } = readNode(cid, bytes, expected);
      if (!expected) height = place.height;
      const children = node.children.map((child, index) => child && load(child, placeOfChild(node, place, index)));
      return { keys: node.keys, values: node.values, children, cid, layout };
    };
    return root === EMPTY_TREE ? Mst.empty : new Mst(opened(load(root)), height);
  }

  get cid(): Cid {
    return cidOfSubtree(this.root);
  }

  /** The key's value. It looks no deeper than the key's height, the only level where it can be. */
  get(key: string): Cid | null {
    let node = opened(this.root);
    for (let depth = this.height - heightOf(key); depth > 0; depth--) {
      const child = childAt(node, slotOf(node, key));
      if (child === null) return null;
      node = opened(child);
    }
    return node.values[node.keys.indexOf(key)] ?? null;
  }

  /** Returns a tree with the key set, or with `null` removed. */
  with(key: string, value: Cid | null): Mst {
    const keyHeight = heightOf(key);
    let root = this.root === NOTHING ? null : this.root;
    let height = this.height;
    for (; height < keyHeight; height++) root = branch([], [], [root]);
    root = edit(root, height - keyHeight, key, value);
    // An absent child is assumed to have keys. If it has none, the root comes out as one that no valid tree has.
    for (; typeof root === 'object' && root?.keys.length === 0; height--) root = childAt(root, 0);
    return root ? new Mst(root, height) : Mst.empty;
  }
}
