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

  /** Takes a token and returns 0, or returns how many milliseconds it is until there is one. */
  take(nowMs: number): number {
    const waitMs = this.waitMs(nowMs);
    if (waitMs === 0) this.spend();
    return waitMs;
  }

  waitMs(nowMs: number): number {
    const { perSecond, burst } = this.rate;
    const elapsedMs = Math.max(0, nowMs - (this.#filledAtMs ?? nowMs));
    this.#tokens = Math.min(burst, this.#tokens + (elapsedMs * perSecond) / 1000);
    this.#filledAtMs = nowMs;
    return this.#tokens < 1 ? Math.ceil(((1 - this.#tokens) * 1000) / perSecond) : 0;
  }

  /** For what is paid afterwards. It may leave a debt, which later requests wait out. */
  spend(): void {
    this.#tokens--;
  }
}
