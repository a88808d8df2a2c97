/** Makes the `#commit` that leads from one revision to another. */
import { ReplicaError } from '../../base/error.js';
import type { JsonObject } from '../../base/json.js';
import { writeCar } from '../repo/car.js';
import { type Cid, linkTo } from '../repo/cid.js';
import type { Commit } from '../repo/commit.js';
import { diffBlocks, diffTrees } from '../repo/diff.js';
import { Mst } from '../repo/mst.js';
import { loadCar } from '../repo/proof.js';
import { recordMissing } from '../repo/read.js';
import { tidMillis } from '../repo/syntax.js';

export interface Revision {
  readonly commit: Commit;
  readonly tree: Mst;
}

function revOf({ rev }: Commit): string {
  if (rev !== undefined) return rev;
  throw new ReplicaError('CommitVersion', 'A repository of version 2 has no revision.');
}

/** Builds the payload, without `seq`. Without `before` it is an account's first commit. */
export function composeCommit(
  before: Revision | undefined,
  { commit, tree }: Revision,
  recordAt: (path: string, cid: Cid) => Uint8Array | undefined,
): JsonObject {
  const rev = revOf(commit);
  const diff = diffTrees(before?.tree ?? Mst.empty, tree);
  const blocks = new Map([[commit.cid, commit.bytes], ...diffBlocks(tree, diff)]);
  for (const { path, cid } of diff.changes) {
    if (!cid) continue;
    const bytes = recordAt(path, cid);
    if (!bytes) throw recordMissing(path, cid);
    blocks.set(cid, bytes);
  }
  const ops = diff.changes.map(({ path, cid, prev }) => ({
    action: cid ? (prev ? 'update' : 'create') : 'delete',
    path,
    cid: cid && linkTo(cid),
    ...(prev && { prev: linkTo(prev) }),
  }));
  return {
    repo: commit.did,
    rev,
    since: before ? revOf(before.commit) : null,
    time: new Date(tidMillis(rev)).toISOString(),
    commit: linkTo(commit.cid),
    blocks: writeCar(commit.cid, blocks),
    ops,
    ...(before && { prevData: linkTo(before.commit.data) }),
    rebase: false,
    tooBig: false,
    blobs: [],
  };
}

/**
 * The `#commit` payload, without `seq`, between two CARs of one repository, both in memory. It checks no signature, and
 * may exceed the stream's limits: `verifyCommit` tells.
 */
export function diffRepos(before: Uint8Array, after: Uint8Array): JsonObject {
  const [was, is] = [loadCar(before), loadCar(after)];
  if (was.commit.did !== is.commit.did) {
    throw new ReplicaError('DidMismatch', `One repository is ${was.commit.did}'s, and the other ${is.commit.did}'s.`);
  }
  const [since, rev] = [revOf(was.commit), revOf(is.commit)];
  if (since >= rev) throw new ReplicaError('SinceNotEarlier', `The revision ${since} is not before ${rev}.`);
  return composeCommit(was, is, (_, cid) => is.blocks.get(cid));
}
