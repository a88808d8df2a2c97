import { type Clock, type Random, uuidV4 } from '../../base/clock.js';

export interface Entry {
  readonly tenant: string;
  /** The delegates to wake. */
  readonly told: readonly string[];
  /** The tenant's providers. A call that was signed for another must not show who is hosted here. */
  readonly endpoints: readonly string[];
}

export interface Wakes {
  readonly cursor: string;
  readonly tenants: readonly string[];
  /** Set if the log does not reach back to the cursor that was given. */
  readonly lost?: true;
}

export const MAX_WAKE_LOG_ENTRIES = 50_000;
export const MAX_WAKES = 1_000;
/** How long a poll waits: less than the time after which proxies and our client give up on a silent socket. */
export const WAKES_WAIT_MS = 25_000;

/** The recent writes to delegated tenants, which peers poll for. It is in memory, with no state for each reader. */
export class WakeLog {
  #id: string;
  #entries: Entry[] = [];
  #dropped = 0;
  #isClosed = false;
  readonly #waiting = new Map<string, Set<() => void>>();

  constructor(private readonly services: { readonly clock: Clock; readonly random: Random }) {
    this.#id = uuidV4(services.random);
  }

  add(entry: Entry): void {
    if (this.#entries.push(entry) > MAX_WAKE_LOG_ENTRIES) {
      this.#dropped += this.#entries.splice(0, MAX_WAKE_LOG_ENTRIES / 10).length;
    }
    for (const did of entry.told) this.#release(did);
  }

  /** Invalidates all cursors, for when some writes may have been missed. */
  reset(): void {
    this.#id = uuidV4(this.services.random);
    this.#entries = [];
    for (const did of this.#waiting.keys()) this.#release(did);
  }

  /** Ends the waiting polls, and lets no more wait. */
  close(): void {
    this.#isClosed = true;
    for (const did of this.#waiting.keys()) this.#release(did);
  }

  /** The caller's wake-ups after `cursor`. If there are none, it waits a while for one. */
  async next(caller: string, endpoint: string, cursor: string | undefined, signal?: AbortSignal): Promise<Wakes> {
    const first = this.#read(caller, endpoint, cursor);
    if (first.lost || first.tenants.length > 0 || cursor === undefined || this.#isClosed || signal?.aborted)
      return first;
    await new Promise<void>((resolve) => {
      const waiters = this.#waiting.get(caller) ?? new Set();
      const wake = (): void => {
        cancel();
        signal?.removeEventListener('abort', wake);
        if (waiters.delete(wake) && waiters.size === 0) this.#waiting.delete(caller);
        resolve();
      };
      const cancel = this.services.clock.after(WAKES_WAIT_MS, wake, { background: true });
      signal?.addEventListener('abort', wake);
      this.#waiting.set(caller, waiters.add(wake));
    });
    return this.#read(caller, endpoint, first.cursor);
  }

  #release(did: string): void {
    for (const wake of this.#waiting.get(did) ?? []) wake();
  }

  #read(caller: string, endpoint: string, cursor: string | undefined): Wakes {
    const [id, count] = cursor?.split(':') ?? [];
    const end = this.#entries.length;
    let at = Number(count) - this.#dropped;
    const isKnown = id === this.#id && Number.isInteger(at) && at >= 0 && at <= end;
    const tenants = new Set<string>();
    for (at = isKnown ? at : end; at < end && tenants.size < MAX_WAKES; at++) {
      const entry = this.#entries[at];
      if (entry?.told.includes(caller) && entry.endpoints.includes(endpoint)) tenants.add(entry.tenant);
    }
    const lost = !isKnown && cursor !== undefined;
    return { cursor: `${this.#id}:${this.#dropped + at}`, tenants: [...tenants], ...(lost && { lost }) };
  }
}
