import { type Clock, sleep } from '../../base/clock.js';
import { Lru } from '../../base/lru.js';
import { type Rate, TokenBucket } from '../../net/rate-limit.js';

const MAX_KEYS = 100_000;

/** A rate for each of very many keys. One that is forgotten to make room starts afresh. */
export class Budgets {
  readonly #buckets = new Lru<string, TokenBucket>(MAX_KEYS);

  constructor(private readonly rate: Rate) {}

  /** Takes the cost and returns 0, or takes nothing and returns the wait in ms. No cost counts for more than a burst. */
  take(key: string, nowMs: number, cost = 1): number {
    const bucket = this.#buckets.get(key) ?? new TokenBucket(this.rate);
    this.#buckets.set(key, bucket);
    return bucket.take(nowMs, Math.min(cost, this.rate.burst));
  }

  /** Waits until the key can pay for one, and takes that. */
  async turn(key: string, clock: Clock, signal: AbortSignal): Promise<void> {
    for (let waitMs; (waitMs = this.take(key, clock.now())) > 0;) await sleep(clock, waitMs, signal);
  }
}
