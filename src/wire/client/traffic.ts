import type { Clock } from '../../base/clock.js';

/** A batch is settled: one that was pulled is on disk here, and one that was pushed is on disk there. */
export interface Applied {
  readonly direction: 'pull' | 'push';
  readonly count: number;
  /** Since it arrived, or was sent. */
  readonly ms: number;
}

/** Counts the messages that are in flight on one connection. */
export class Traffic {
  inFlight = 0;

  constructor(
    private readonly clock: Clock,
    private readonly applied: (event: Applied) => void,
  ) {}

  /** Returns the function to call once the batch is settled, or has failed. */
  begin(direction: Applied['direction'], count: number): (isSettled: boolean) => void {
    const startMs = this.clock.now();
    this.inFlight += count;
    return (isSettled) => {
      this.inFlight -= count;
      if (isSettled && count > 0) this.applied({ direction, count, ms: this.clock.now() - startMs });
    };
  }
}
