import { toHex } from '../base/bytes.js';
import { ReplicaError } from '../base/error.js';
import { isObject, type JsonObject } from '../base/json.js';
import * as is from '../base/shape.js';
import { fingerprint, hashShape, type Probe } from './diff-protocol.js';
import { childPrefix, compareKeys, firstBits, leafOfCid, summarize } from './hashes.js';
import { cidShape } from './packed-cid.js';

// Checks a peer's answers in a diff. An honest peer passes however its tree changes between two of them.

/** The lowest limit of a probe. This many keys never share MAX_SPLIT_DEPTH bits, even if someone searches for them. */
export const MIN_PROBE_LIMIT = 16;
const MAX_SPLIT_DEPTH = 96;
const MAX_COUNT = 2 ** 32 - 1;

/** What the peer said of a subtree. It binds the peer for as long as its root stays the same. */
export interface Claim {
  readonly prefix: string;
  readonly root: string;
  readonly count: number;
  /** Absent if the subtree is empty. */
  readonly fingerprint: string | undefined;
}

export interface Question {
  readonly probe: Probe;
  /** Absent for the root, which each answer states. */
  readonly claim?: Claim;
}

export const peerLied = (what: string): ReplicaError =>
  new ReplicaError('PeerLied', `The peer's digest cannot be trusted: ${what}.`);

const answerShape = is.object({ root: hashShape, parts: is.list(is.anything) });
const countShape = is.integer(0, MAX_COUNT);
const fingerprintShape = is.matching('a fingerprint', /^[\w-]{16}$/);

export function checkAnswer(answer: unknown): is.Infer<typeof answerShape> {
  if (is.hasShape(answerShape, answer)) return answer;
  throw peerLied('its answer lacks a root or a list of parts');
}

type Checked = { cids: string[] } | { claims: Claim[] };

export function checkPart(part: unknown, question: Question, root: string): Checked {
  if (!isObject(part)) throw peerLied('a part of its answer is not an object');
  const checked: Checked =
    'leaves' in part ? { cids: checkListing(part, question, root) } : { claims: checkSplit(part, question, root) };
  const count = 'cids' in checked ? checked.cids.length : total(checked.claims);
  if (question.claim?.root === root && question.claim.count !== count) {
    throw peerLied(`it gave two different counts for prefix "${question.probe.prefix}"`);
  }
  return checked;
}

/** Given the hash that the peer's details add up to, checks it against what the peer said before. */
export function checkHash(hash: string, { probe, claim }: Question, root: string): void {
  const agrees = claim ? claim.root !== root || claim.fingerprint === fingerprint(root, hash) : hash === root;
  if (!agrees) throw peerLied(`what it holds under prefix "${probe.prefix}" does not match the hash that it gave`);
}

function checkListing({ leaves: cids }: JsonObject, question: Question, root: string): string[] {
  const { prefix, limit } = question.probe;
  if (!is.hasShape(is.list(cidShape, 0, limit), cids)) {
    throw peerLied(`its leaves are not a list of at most ${limit} message CIDs`);
  }
  const leaves = cids.map(leafOfCid);
  leaves.forEach((leaf, at) => {
    if (firstBits(leaf.key, prefix.length) !== prefix) throw peerLied(`it listed a leaf outside prefix "${prefix}"`);
    const previous = leaves[at - 1];
    if (previous && compareKeys(previous, leaf) >= 0) throw peerLied('its leaves are repeated or out of order');
  });
  checkHash(toHex(summarize(leaves, prefix.length).hash), question, root);
  return [...cids];
}

function checkSplit({ counts, fingerprints }: JsonObject, { probe }: Question, root: string): Claim[] {
  const { prefix, limit, bits } = probe;
  if (!is.hasShape(is.list(countShape, 2 ** bits, 2 ** bits), counts)) {
    throw peerLied(`it did not give ${2 ** bits} counts for prefix "${prefix}"`);
  }
  const nonEmpty = counts.filter((count) => count > 0).length;
  if (!is.hasShape(is.list(fingerprintShape, nonEmpty, nonEmpty), fingerprints)) {
    throw peerLied(`it did not give a fingerprint for each subtree of prefix "${prefix}"`);
  }
  let next = 0;
  const claims = counts.map((count, index) => ({
    prefix: childPrefix(prefix, bits, index),
    root,
    count,
    fingerprint: count > 0 ? fingerprints[next++] : undefined,
  }));
  if (total(claims) <= limit) throw peerLied(`it split prefix "${prefix}", which is small enough to list`);
  if (prefix.length >= MAX_SPLIT_DEPTH) throw peerLied(`it says that many keys share ${prefix.length} bits`);
  return claims;
}

const total = (claims: readonly Claim[]): number => claims.reduce((sum, { count }) => sum + count, 0);
