import { type Clock, sleep } from '../../base/clock.js';
import { Lru } from '../../base/lru.js';
import type { Rate } from '../../net/rate-limit.js';

const MAX_KEYS = 100_000;

/** A rate for each of very many keys. One that is forgotten to make room starts afresh. */
export class Budgets {
  /** When each key will have paid for all that it took. */
  readonly #paidAt = new Lru<string, number>(MAX_KEYS);

  constructor(private readonly rate: Rate) {}

  /** Takes the cost and returns 0, or takes nothing and returns the wait in ms. No cost counts for more than a burst. */
  take(key: string, nowMs: number, cost = 1): number {
    const msPerUnit = 1000 / this.rate.perSecond;
    const fullMs = this.rate.burst * msPerUnit;
    // A clock that was set back must not add to a debt.
    const owedMs = Math.min(fullMs, Math.max(0, (this.#paidAt.get(key) ?? 0) - nowMs));
    const costMs = Math.min(fullMs, cost * msPerUnit);
    const waitMs = Math.max(0, Math.round(owedMs + costMs - fullMs));
    this.#paidAt.set(key, nowMs + owedMs + (waitMs === 0 ? costMs : 0));
    return waitMs;
  }

  /** Waits until the key can pay for one, and takes that. */
  async turn(key: string, clock: Clock, signal: AbortSignal): Promise<void> {
    for (let waitMs; (waitMs = this.take(key, clock.now())) > 0;) await sleep(clock, waitMs, signal);
  }
}
