/** Passes a delivery on for the origin, once this provider has verified it. */
import type { Clock } from '../../base/clock.js';
import { expected, ReplicaError } from '../../base/error.js';
import { parseObject } from '../../base/json.js';
import { usableEndpoints } from '../../identity/endpoints.js';
import { type Rate, TokenBucket, RateLimiter } from '../../net/rate-limit.js';
import type { Entry } from '../../wire/protocol/protocol.js';
import type { Opened } from './callers.js';
import { FORWARD_TIMEOUT_MS } from '../outbox/delivery-client.js';
import type { Peers } from '../peers.js';
import { DeliveryMethod, type Manifest, Replies, type Statuses } from '../protocol/protocol.js';

/** The forwarding rate for each origin. A request costs one, and one more for each FORWARD_UNIT_CHARS of it. */
const FORWARD_RATE: Rate = { perSecond: 1_000, burst: 10_000 };
/** The rate for all origins together, since anyone can make any number of DIDs. */
const TOTAL_FORWARD_RATE: Rate = { perSecond: 4_000, burst: 40_000 };
const FORWARD_UNIT_CHARS = 16_384;

export class Coordinator {
  readonly #byOrigin = new RateLimiter(FORWARD_RATE);
  readonly #total = new TokenBucket(TOTAL_FORWARD_RATE);

  constructor(
    private readonly peers: Peers,
    private readonly clock: Clock,
  ) {}

  /** Forwards, and gives each target's statuses, or `null` if it did not answer. `undefined` if it declines. */
  async forward(
    { caller, body, isFirst }: Opened<Manifest>,
    verified: readonly Entry[],
  ): Promise<(Statuses | null)[] | undefined> {
    const { owner, forward = [] } = body;
    const isLastHop = ({ body: text }: { body: string }): boolean => {
      const manifest = parseObject(text);
      return manifest?.owner === owner && manifest.forward === undefined;
    };
    // Counts targets by server, since any number of paths can be made up for one.
    const servers = forward.flatMap(({ endpoint }) => usableEndpoints([endpoint])).map((url) => new URL(url).origin);
    const isOnceEach = new Set(servers).size === forward.length;
    // Only a provider's deliveries are forwarded, not those that the owner makes directly.
    if (caller === owner || !isOnceEach || !forward.every(isLastHop)) return undefined;

    const entries = JSON.stringify(
      verified.map(({ cid, message, data, large }) => ({
        messageCid: cid,
        message,
        encodedData: data,
        large: large || undefined,
      })),
    );
    const cost = forward.length * (1 + Math.floor(entries.length / FORWARD_UNIT_CHARS));
    if (!(await isFirst()) || !this.#afford(caller, cost)) return undefined;

    const options = { entries, timeoutMs: FORWARD_TIMEOUT_MS };
    return Promise.all(
      forward.map(({ endpoint, ...signed }) =>
        this.peers
          .send(endpoint, DeliveryMethod.deliver, signed, Replies.deliver, options)
          .catch(expected)
          .then((reply) => (reply instanceof ReplicaError ? null : reply.statuses)),
      ),
    );
  }

  #afford(origin: string, cost: number): boolean {
    const allowance = this.#byOrigin.bucket(origin);
    const now = this.clock.now();
    for (let unit = 0; unit < cost; unit++) if (allowance.take(now) > 0 || this.#total.take(now) > 0) return false;
    return true;
  }
}
