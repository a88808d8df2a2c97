import { toBase64Url } from '../base/bytes.js';
import { ReplicaError } from '../base/error.js';
import * as is from '../base/shape.js';
import { sha256 } from '../crypto/hash.js';
import { isPrefix, KEY_BITS } from './hashes.js';

// The paged diff of spec/digest.md: what both ends must agree on.

/** Asks for the CIDs under `prefix` if there are at most `limit`, and else for its subtrees `bits` levels down. */
export type Probe = is.Infer<typeof probeShape>;

/** `root` is the asker's. */
export type DiffQuery = is.Infer<typeof queryShape>;

export interface Listing {
  readonly leaves: readonly string[];
}

export interface Split {
  /** One for each subtree, in key order. */
  readonly counts: readonly number[];
  /** One for each subtree that is not empty. */
  readonly fingerprints: readonly string[];
}

export interface DiffAnswer {
  /** The root of the one state that all parts describe. */
  readonly root: string;
  /** One for each probe, or none if the roots are equal. */
  readonly parts: readonly (Listing | Split)[];
}

export const MAX_PROBES = 256;
export const MAX_SPLIT_BITS = 8;
/** CIDs or subtrees that a query may ask for. An answer then stays under 260 KB. */
export const MAX_ANSWER_ENTRIES = 4096;
const FINGERPRINT_BYTES = 12;

export const entriesAskedBy = ({ limit, bits }: Probe): number => Math.max(limit, 2 ** bits);

export const hashShape = is.matching('64 lowercase hex digits', /^[\da-f]{64}$/);

/**
 * A hash, shortened for the wire. Salting it with the answering tree's root rules out a birthday search: whoever plants
 * a message there changes the salt, so hiding a difference takes a second preimage of 96 bits.
 */
export const fingerprint = (root: string, hash: string): string =>
  toBase64Url(sha256(root + hash).slice(0, FINGERPRINT_BYTES));

const probeShape = is.refine(
  is.object({
    prefix: is.satisfying<string>('a string of bits', isPrefix),
    limit: is.integer(0, MAX_ANSWER_ENTRIES),
    bits: is.integer(1, MAX_SPLIT_BITS),
  }),
  ({ prefix, bits }) =>
    prefix.length + bits > KEY_BITS
      ? is.within('prefix', is.fault(`must have at most ${KEY_BITS - bits} bits`))
      : undefined,
);
const queryShape = is.object({ root: hashShape, probes: is.list(probeShape, 1, MAX_PROBES) });

export function parseDiffQuery(value: unknown): DiffQuery {
  const found = queryShape(value, false);
  const field = found?.path.at(-1);
  if (found) throw invalid(`${typeof field === 'number' ? 'a probe' : field ? `"${field}"` : 'it'} ${found.problem}`);
  const { root, probes } = value as DiffQuery;
  if (probes.reduce((sum, probe) => sum + entriesAskedBy(probe), 0) > MAX_ANSWER_ENTRIES) {
    throw invalid(`it asks for more than ${MAX_ANSWER_ENTRIES} entries`);
  }
  return { root, probes };
}

const invalid = (why: string): ReplicaError =>
  new ReplicaError('DiffQueryInvalid', `The diff query is not valid: ${why}.`, { status: 400 });
