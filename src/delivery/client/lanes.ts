/** Works off the queue: in order for each target, and each target at its own pace. */
import { sleep } from '../../base/clock.js';
import { messageOf, quote } from '../../base/error.js';
import { Queue } from '../../base/queue.js';
import { backoffDelayMs } from '../../net/backoff.js';
import type { Network } from '../../net/port.js';
import { type Attempt, Carrier } from './remote-write.js';
import type { Queued, SendingQueue, Trouble } from './queue.js';

const MAX_SENDS_AT_ONCE = 32;
/** A message is given up once it is this old, and its target has failed that often in a row in this run. */
const GIVE_UP = { afterMs: 30 * 24 * 3_600_000, failures: 20 };
const MAX_RETRY_AFTER_MS = 3_600_000;

export class Lanes {
  readonly #sends = new Queue(MAX_SENDS_AT_ONCE);
  readonly #running = new Map<string, Promise<void>>();
  /** Running lanes that must look at the queue once more before they end. */
  readonly #woken = new Set<string>();

  constructor(
    private readonly queue: SendingQueue,
    private readonly network: Network,
    /** Messages below this number may have been sent before. */
    private readonly firstNew: number,
    private readonly signal: AbortSignal,
  ) {}

  /** Until the signal aborts. */
  async run(): Promise<void> {
    await this.#persist(async () => {
      for await (const lanes of this.queue.changes(this.signal)) {
        for (const lane of lanes) {
          if (lane !== undefined) this.#wake(lane);
          else for await (const each of this.queue.lanes()) this.#wake(each);
        }
      }
    });
    await Promise.all(this.#running.values());
  }

  #wake(lane: string): void {
    if (this.#running.has(lane)) return void this.#woken.add(lane);
    const drained = this.#persist(() => this.#drain(lane));
    this.#running.set(lane, drained);
  }

  async #drain(lane: string): Promise<void> {
    const { queue, signal } = this;
    const { clock, random } = queue.tenant.services;
    const carrier = new Carrier(queue.tenant, this.network, signal);
    for (let failures = 0; ;) {
      this.#woken.delete(lane);
      const [next] = await queue.pending(1, lane);
      if (!next && this.#woken.has(lane)) continue;
      if (!next) return void this.#running.delete(lane);

      const attempt = await this.#sends.run(() => this.#attempt(carrier, next, failures));
      if (attempt.verdict) {
        await queue.settle(next, attempt.verdict);
        failures = 0;
      } else if (failures >= GIVE_UP.failures && clock.now() - next.time > GIVE_UP.afterMs) {
        await queue.settle(next, givenUp(next, attempt.failure));
      } else {
        await queue.noteFailure(next.target, attempt.failure);
        const asked = Math.min(attempt.retryAfterMs ?? 0, MAX_RETRY_AFTER_MS);
        await sleep(clock, Math.max(asked, backoffDelayMs(++failures, random())), signal);
      }
    }
  }

  async #attempt(carrier: Carrier, queued: Queued, failures: number): Promise<Attempt> {
    try {
      this.signal.throwIfAborted();
      return await carrier.carry(queued, failures, failures > 0 || queued.number < this.firstNew);
    } catch (error) {
      this.signal.throwIfAborted();
      return { failure: { code: 'SendingFailed', cause: messageOf(error) } };
    }
  }

  /** What fails here is the store. That also fails the app's next write, where someone is listening. */
  async #persist(work: () => Promise<void>): Promise<void> {
    const { clock, random } = this.queue.tenant.services;
    for (let failures = 1; !this.signal.aborted; failures++) {
      try {
        return await work();
      } catch {
        await sleep(clock, backoffDelayMs(failures, random()), this.signal).catch(() => undefined);
      }
    }
  }
}

function givenUp({ target }: Queued, { cause }: Trouble): Trouble {
  return { code: 'SendingGivenUp', cause: `${quote(target)} has not taken it in 30 days. ${cause}` };
}
