import type { Clock } from '../../base/clock.js';
import { ReplicaError } from '../../base/error.js';
import { Lru } from '../../base/lru.js';
import { TokenBucket } from '../../net/rate-limit.js';

/**
 * A tenant's rate holds for each of these apart, so that nobody uses up the share of someone with more standing:
 * the tenant itself, all whom it lets write or sync, and each address from which others read.
 */
export type Lane = 'own' | 'guests' | `readers at ${string}`;

const BURST_SECONDS = 4;
const MAX_RATED_LANES = 50_000;

export class TenantRates {
  readonly #buckets = new Lru<string, TokenBucket>(MAX_RATED_LANES);

  constructor(private readonly clock: Clock) {}

  /** Throws if the lane is over its rate. Otherwise returns a way to pay, for once the request has proved genuine. */
  enter(did: string, lane: Lane, perSecond: number): () => void {
    const key = `${lane} ${did}`;
    const known = this.#buckets.get(key);
    const isCurrent = known?.rate.perSecond === perSecond;
    const retryAfterMs = isCurrent ? known.waitMs(this.clock.now()) : 0;
    if (retryAfterMs === 0) return () => this.#pay(key, perSecond);
    const cause = `Over this tenant's limit of ${perSecond} requests a second.`;
    throw new ReplicaError('RateLimited', cause, { status: 429, transient: true, retryAfterMs });
  }

  #pay(key: string, perSecond: number): void {
    let bucket = this.#buckets.get(key);
    if (bucket?.rate.perSecond !== perSecond) {
      this.#buckets.set(key, (bucket = new TokenBucket({ perSecond, burst: perSecond * BURST_SECONDS })));
    }
    bucket.waitMs(this.clock.now());
    bucket.spend();
  }
}
