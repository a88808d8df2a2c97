/** The shapes and sizes of `#commit` and `#sync` payloads. Fields that are unknown or obsolete are not looked at. */
import { quote, ReplicaError } from '../../base/error.js';
import { isObject, type JsonObject } from '../../base/json.js';
import { type Cid, cidOfLink } from '../repo/cid.js';
import type { Change } from '../repo/diff.js';
import { pathInvalid } from '../repo/read.js';
import { isDid, isRepoPath, isTid } from '../repo/syntax.js';

const MAX_OPS = 200;
const MAX_DIFF_BYTES = 2_000_000;
export const MAX_RECORD_BYTES = 1_000_000;
const MAX_SYNC_BYTES = 10_000;

export interface RecordOp extends Change {
  readonly action: 'create' | 'update' | 'delete';
  /** The new record, which a delete does not have. */
  readonly bytes?: Uint8Array;
}

export interface SignedFields {
  readonly did: string;
  readonly rev: string;
  readonly blocks: Uint8Array;
}

export interface CommitFields extends SignedFields {
  readonly commit: Cid;
  readonly since: string | null;
  readonly prevData: Cid | null;
  readonly ops: readonly RecordOp[];
}

function malformed(field: string, expected: string): never {
  throw new ReplicaError('FieldInvalid', `The message's ${field} is not ${expected}.`);
}

const objectIn = (value: unknown, field: string): JsonObject => (isObject(value) ? value : malformed(field, 'a map'));
const linkIn = (value: unknown, field: string): Cid => cidOfLink(value) ?? malformed(field, 'a link');
const optionalLinkIn = (value: unknown, field: string): Cid | null =>
  value === undefined || value === null ? null : linkIn(value, field);

function signedFields(payload: JsonObject, didField: 'did' | 'repo', maxBytes: number): SignedFields {
  const { [didField]: did, rev, blocks, time } = payload;
  if (!isDid(did)) return malformed(didField, 'a DID');
  if (!isTid(rev)) return malformed('rev', 'a TID');
  if (typeof time !== 'string') return malformed('time', 'text');
  if (!(blocks instanceof Uint8Array)) return malformed('blocks', 'bytes');
  if (blocks.length > maxBytes) {
    throw new ReplicaError(
      'DiffTooLarge',
      `The message has ${blocks.length} bytes of blocks; the limit is ${maxBytes}.`,
    );
  }
  return { did, rev, blocks };
}

function readOp(value: unknown): RecordOp {
  const op = objectIn(value, 'operation');
  const { action, path } = op;
  if (typeof path !== 'string') return malformed("operation's path", 'text');
  if (!isRepoPath(path)) throw pathInvalid(path);
  const cid = optionalLinkIn(op.cid, "operation's cid");
  const prev = optionalLinkIn(op.prev, "operation's prev");
  if (action !== 'create' && action !== 'update' && action !== 'delete') throw opInvalid(path, 'has an unknown action');
  if ((cid === null) !== (action === 'delete')) throw opInvalid(path, 'must have a cid unless it is a delete');
  if (action === 'create' && prev !== null) throw opInvalid(path, 'is a create with a prev');
  return { action, path, cid, prev };
}

export const opInvalid = (path: string, cause: string): ReplicaError =>
  new ReplicaError('OpInvalid', `The operation on ${quote(path)} ${cause}.`);

function readOps(list: unknown): RecordOp[] {
  if (!Array.isArray(list)) return malformed('ops', 'a list');
  if (list.length > MAX_OPS) {
    throw new ReplicaError('TooManyOps', `The commit has ${list.length} operations; the limit is ${MAX_OPS}.`);
  }
  const ops = list.map(readOp);
  const paths = new Set<string>();
  for (const { path } of ops) {
    if (paths.has(path)) throw new ReplicaError('PathRepeated', `The commit has two operations on ${quote(path)}.`);
    paths.add(path);
  }
  return ops;
}

export const syncFields = (payload: unknown): SignedFields =>
  signedFields(objectIn(payload, 'payload'), 'did', MAX_SYNC_BYTES);

export function commitFields(value: unknown): CommitFields {
  const payload = objectIn(value, 'payload');
  const { did, rev, blocks } = signedFields(payload, 'repo', MAX_DIFF_BYTES);
  const { since = null } = payload;
  if (since !== null && !isTid(since)) return malformed('since', 'a TID');
  const commit = linkIn(payload.commit, 'commit');
  return {
    did,
    rev,
    blocks,
    commit,
    since,
    prevData: optionalLinkIn(payload.prevData, 'prevData'),
    ops: readOps(payload.ops),
  };
}
