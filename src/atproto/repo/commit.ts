/** The signed root of a repository. */
import { ReplicaError } from '../../base/error.js';
import { type PrivateKey, sign } from '../../crypto/keys.js';
import { decodeCbor, encodeCbor, isMap } from './cbor.js';
import { type Cid, cidOf, cidOfLink, isCborCid, linkTo } from './cid.js';
import { isDid, isTid } from './syntax.js';

export interface Commit {
  readonly cid: Cid;
  readonly bytes: Uint8Array;
  readonly did: string;
  /** The repository format. Version 2 is found only in old exports. */
  readonly version: 2 | 3;
  /** The revision. It is absent in version 2, and only there. */
  readonly rev: string | undefined;
  /** The root of the tree. */
  readonly data: Cid;
  readonly signature: Uint8Array;
  /** What was signed: all of the commit but `sig`. */
  readonly unsigned: Uint8Array;
}

const MAX_COMMIT_BYTES = 16 * 1024;
const SIG_KEY = encodeCbor('sig');

function invalid(cause: string): never {
  throw new ReplicaError('CommitInvalid', `The root block is not a repository's commit: ${cause}.`);
}

/** Cuts `sig` out of the encoded commit, which leaves unknown fields exactly as they were signed. */
function withoutSignature(bytes: Uint8Array, signature: Uint8Array): Uint8Array {
  const start = signature.byteOffset - bytes.byteOffset;
  const lengthBytes = signature.length < 24 ? 1 : signature.length < 256 ? 2 : 3;
  const fieldAt = start - lengthBytes - SIG_KEY.length;
  const unsigned = Buffer.concat([bytes.subarray(0, fieldAt), bytes.subarray(start + signature.length)]);
  unsigned[0] = (bytes[0] as number) - 1;
  return unsigned;
}

/** Decodes a commit, and checks all but its signature. */
export function readCommit(cid: Cid, bytes: Uint8Array | undefined): Commit {
  if (!bytes) throw new ReplicaError('CommitMissing', `The commit ${cid} is not among the blocks.`);
  if (bytes.length > MAX_COMMIT_BYTES) invalid(`it has more than ${MAX_COMMIT_BYTES} bytes`);
  const fields = isCborCid(cid) ? decodeCbor(bytes) : undefined;
  if (!isMap(fields) || Object.keys(fields).length > 23) return invalid('it is not a small map');
  const { did, version, rev, prev, sig } = fields;
  const data = cidOfLink(fields.data);
  if (!isDid(did)) return invalid('it names no DID');
  if (version !== 2 && version !== 3) throw new ReplicaError('CommitVersion', 'The commit is not of version 3, nor 2.');
  if (version === 3 && !isTid(rev)) invalid('its rev is not a TID');
  if (data === undefined || !isCborCid(data)) return invalid('its data is not a link to a tree');
  if (prev !== undefined && prev !== null && !cidOfLink(prev)) invalid('its prev is not a link');
  if (!(sig instanceof Uint8Array)) return invalid('it has no signature');
  const unsigned = withoutSignature(bytes, sig);
  return { cid, bytes, did, version, rev: version === 3 ? (rev as string) : undefined, data, signature: sig, unsigned };
}

export function signCommit({ did, rev, data }: { did: string; rev: string; data: Cid }, key: PrivateKey): Commit {
  const fields = { did, version: 3, rev, data: linkTo(data), prev: null };
  const bytes = encodeCbor({ ...fields, sig: sign(key, encodeCbor(fields)) });
  return readCommit(cidOf(bytes), bytes);
}
