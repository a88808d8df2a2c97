import type { Clock } from '../../base/clock.js';
import { type Rate, rateLimited, RateLimiter } from '../../net/rate-limit.js';

/**
 * A tenant's rate holds for each of these apart, so that nobody uses up the share of someone with more standing:
 * the tenant itself, all whom it lets write or sync, and each address from which others read.
 */
export type Lane = 'own' | 'guests' | `readers at ${string}`;

const BURST_SECONDS = 4;
const rateOf = (perSecond: number): Rate => ({ perSecond, burst: perSecond * BURST_SECONDS });

export class TenantRates {
  /** Each call gives its tenant's own rate. */
  readonly #limiter = new RateLimiter(rateOf(0));

  constructor(private readonly clock: Clock) {}

  /** Throws if the lane is over its rate. Otherwise returns a way to pay, for once the request has proved genuine. */
  enter(did: string, lane: Lane, perSecond: number): () => void {
    const [key, rate] = [`${lane} ${did}`, rateOf(perSecond)];
    const waitMs = this.#limiter.waitMs(key, this.clock.now(), rate);
    if (waitMs > 0) throw rateLimited(`Over this tenant's limit of ${perSecond} requests a second.`, waitMs);
    return () => this.#limiter.bucket(key, rate).spend(this.clock.now());
  }
}
