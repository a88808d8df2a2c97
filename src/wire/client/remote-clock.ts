import type { Clock } from '../../base/clock.js';
import { ReplicaError } from '../../base/error.js';
import type { JsonObject } from '../../base/json.js';
import { STALE_REQUEST } from '../protocol/freshness.js';
import { errorIn } from './replies.js';

/** The most that we adjust to a remote's clock. More would let it have us sign requests that stay usable for long. */
const MAX_CLOCK_OFFSET_MS = 48 * 3_600_000;

/** A remote's time, as far as its refusals have told it. Only requests are dated by it, never records. */
export class RemoteClock {
  #offsetMs = 0;

  constructor(private readonly clock: Clock) {}

  now(): number {
    return this.clock.now() + this.#offsetMs;
  }

  /** Throws a refusal. If the remote finds the request stale, it is made once more, dated by the remote's clock. */
  async ask(signAndSend: () => Promise<JsonObject>): Promise<JsonObject> {
    for (let isRetry = false; ; isRetry = true) {
      const reply = await signAndSend();
      const error = errorIn(reply);
      if (!error) return reply;
      const serverMs = typeof reply.serverTime === 'string' ? Date.parse(reply.serverTime) : NaN;
      const offsetMs = serverMs - this.clock.now();
      if (error.code !== STALE_REQUEST || !(Math.abs(offsetMs) <= MAX_CLOCK_OFFSET_MS)) throw error;
      // A request can also go stale on its way, as when a laptop sleeps.
      if (isRetry) throw new ReplicaError(error.code, error.message, { status: error.status, transient: true });
      this.#offsetMs = offsetMs;
    }
  }
}
