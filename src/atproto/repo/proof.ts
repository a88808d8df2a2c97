/** Proofs that a path holds a record, or holds none: the CAR that `com.atproto.sync.getRecord` answers with. */
import type { PublicKey } from '../../crypto/types.js';
import { type Blocks, readCar, writeCar } from './car.js';
import { type Commit, readCommit } from './commit.js';
import { blocksOf, pathTo } from './diff.js';
import { Mst } from './mst.js';
import { pathInvalid, recordMissing, type RepoRecord } from './read.js';
import { CommitSignatures, signatureInvalid } from './signature.js';
import { isRepoPath } from './syntax.js';

function recordAt(tree: Mst, blocks: Blocks, path: string): RepoRecord | null {
  if (!isRepoPath(path)) throw pathInvalid(path);
  const cid = tree.get(path);
  if (cid === null) return null;
  const bytes = blocks.get(cid);
  if (!bytes) throw recordMissing(path, cid);
  return { path, cid, bytes };
}

/** Parses a CAR that is in memory. The signature is not checked. */
export function loadCar(car: Uint8Array): { commit: Commit; tree: Mst; blocks: Blocks } {
  const { root, blocks } = readCar(car);
  const commit = readCommit(root, blocks.get(root));
  return { commit, tree: Mst.load(commit.data, blocks), blocks };
}

/** Cuts the proof for `paths` out of a CAR that is in memory: a repository, or a commit's diff. */
export function proveRecords(car: Uint8Array, paths: readonly string[]): Uint8Array {
  const { commit, tree, blocks } = loadCar(car);
  const proof = blocksOf(paths.flatMap((path) => pathTo(tree, path)));
  for (const path of paths) {
    const record = recordAt(tree, blocks, path);
    if (record) proof.set(record.cid, record.bytes);
  }
  return writeCar(commit.cid, [[commit.cid, commit.bytes], ...proof]);
}

export interface ProvedRecord extends Pick<Commit, 'did' | 'rev'> {
  /** The record, or `null` if the path is proved to hold nothing at that revision. */
  readonly record: RepoRecord | null;
}

/** Verifies a record's proof. Rejects if it shows neither the record nor its absence. */
export async function verifyRecord(proof: Uint8Array, path: string, key: PublicKey): Promise<ProvedRecord> {
  const { commit, tree, blocks } = loadCar(proof);
  if (!(await new CommitSignatures().holds(commit, key))) throw signatureInvalid(commit, key);
  return { did: commit.did, rev: commit.rev, record: recordAt(tree, blocks, path) };
}
