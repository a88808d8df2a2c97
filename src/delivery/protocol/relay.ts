/** Pure: which providers pass a message on, and to whom. */
import { hmac } from '@noble/hashes/hmac.js';
import { sha256 } from '@noble/hashes/sha2.js';
import { toHex, utf8 } from '../../base/bytes.js';

const MIN_COORDINATORS = 2;
const MAX_COORDINATORS = 5;

export interface Share {
  readonly coordinator: string;
  readonly targets: readonly string[];
}

/** Ranks endpoints by rendezvous score, highest first. */
export function rank(endpoints: readonly string[], contextId: string, messageCid: string): string[] {
  const key = utf8(contextId + messageCid);
  return endpoints
    .map((endpoint) => ({ endpoint, score: toHex(hmac(sha256, key, utf8(endpoint))) }))
    .sort((a, b) => (a.score < b.score ? 1 : -1))
    .map(({ endpoint }) => endpoint);
}

/**
 * Assigns targets to coordinators. `ranked` has every provider of the context, the origin too. The first k coordinate,
 * and get the others round-robin. Each also takes the first target of the next, in case that one is down.
 */
export function assignShares(ranked: readonly string[], origin: string): Share[] {
  const k = Math.min(MAX_COORDINATORS, Math.max(MIN_COORDINATORS, Math.ceil(Math.log2(ranked.length))));
  const others = ranked.slice(k).filter((endpoint) => endpoint !== origin);
  return ranked.slice(0, k).map((coordinator, at) => {
    const overlap = others[(at + 1) % k];
    const own = others.filter((_, index) => index % k === at);
    return { coordinator, targets: overlap === undefined ? own : [...own, overlap] };
  });
}
