/** An error in the last digit must not cost another millisecond. */
const ROUNDING_SLACK_MS = 1e-6;

export interface Rate {
  readonly perSecond: number;
  /** How many may come at once after a quiet time. */
  readonly burst: number;
}

export class TokenBucket {
  #tokens: number;
  #filledAtMs: number | undefined;

  constructor(readonly rate: Rate) {
    this.#tokens = rate.burst;
  }

  /** Takes the tokens and returns 0, or returns how many milliseconds it is until they are there. */
  take(nowMs: number, cost = 1): number {
    const waitMs = this.waitMs(nowMs, cost);
    if (waitMs === 0) this.#tokens -= cost;
    return waitMs;
  }

  waitMs(nowMs: number, cost = 1): number {
    const { perSecond, burst } = this.rate;
    const elapsedMs = Math.max(0, nowMs - (this.#filledAtMs ?? nowMs));
    this.#tokens = Math.min(burst, this.#tokens + (elapsedMs * perSecond) / 1000);
    this.#filledAtMs = nowMs;
    return Math.max(0, Math.ceil(((cost - this.#tokens) * 1000) / perSecond - ROUNDING_SLACK_MS));
  }

  /** For what is paid afterwards. It may leave a debt, which later requests wait out. */
  spend(): void {
    this.#tokens--;
  }
}
