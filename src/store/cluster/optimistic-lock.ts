import { sleep, uuidV4 } from '../../base/clock.js';
import { StoreTable } from '../tables.js';
import type { Cluster } from './cluster.js';
import { StoreConflict, succeeds } from '../errors.js';
import { type Batch, type Expected, type Notice } from '../port.js';

export const LOCKS = StoreTable.lock;

const LOSSES_BEFORE_CLAIM = 2;
const MIN_CLAIM_MS = 1_000;
const MAX_CLAIM_MS = 30_000;
const MAX_POLL_MS = 50;
const NEVER = new AbortController().signal;

/** The number of writes that a lock's row has counted. */
export const countOf = (row: string | undefined): number => parseInt(row ?? '0');

/**
 * Makes work on some rows atomic among processes, without blocking. One row counts the writes to them. Work that finds
 * the count changed, when it writes or when it ends, may have read two states, and runs again.
 *
 * So that slow work does not starve, a process that keeps losing adds a claim to the row: `<count> <ms> <uuid>`. The
 * others wait for up to that long. Only progress depends on claims. On an unshared store all this costs nothing.
 */
export class OptimisticLock {
  readonly key: string;
  #row: string | undefined;
  #isKnown = false;
  #hasClaim = false;
  #last: 'unwritten' | 'failed' | 'finished' = 'unwritten';

  constructor(
    private readonly cluster: Cluster,
    private readonly target: Pick<Cluster, 'writeIf'>,
    name: string,
    /** Drops the caller's cached copies of the rows. */
    private readonly reload: () => Promise<void> | void,
  ) {
    this.key = LOCKS + name;
  }

  get count(): number {
    return countOf(this.#row);
  }

  /** Sets the value that the lock's row had before the caller read the rows that it has cached. */
  assume(row: string | undefined): void {
    this.#row = row;
    this.#isKnown = true;
  }

  /** Runs `work` under the lock. Calls must not overlap. `newestCount` is the highest that the caller has heard of. */
  run<T>(work: () => Promise<T>, newestCount = 0): Promise<T> {
    if (!this.cluster.isShared) return work();
    if (newestCount > this.count) this.#isKnown = false;
    return this.#runShared(work).finally(() => this.#dropClaim());
  }

  /** Writes a batch from inside `run`. `isLast` says that the work reads nothing afterwards. */
  async write(batch: Batch, options: { fence?: Expected; notice?: Notice; isLast?: boolean } = {}): Promise<void> {
    const { fence = [], notice, isLast = false } = options;
    if (!this.cluster.isShared) return this.target.writeIf(fence, batch, notice);
    const claim = this.#hasClaim && !isLast ? this.#row?.replace(/^\d+/, '') : '';
    const row = `${this.count + 1}${claim}`;
    const rows = [...batch, [this.key, row] as const];
    this.#last = 'failed';
    await this.target.writeIf([...fence, [this.key, this.#row]], rows, notice);
    this.#row = row;
    this.#hasClaim &&= !isLast;
    this.#last = isLast ? 'finished' : 'unwritten';
  }

  /** Runs work that caches nothing and writes nothing. Calls may overlap. */
  async read<T>(work: () => Promise<T>): Promise<T> {
    if (!this.cluster.isShared) return work();
    for (let before = countOf(await this.#stored()); ;) {
      const [outcome] = await Promise.allSettled([work()]);
      const after = countOf(await this.#stored());
      if (after === before) return valueOf(outcome);
      before = after;
    }
  }

  async #runShared<T>(work: () => Promise<T>): Promise<T> {
    const { clock } = this.cluster;
    for (let losses = 0, tookMs = 0; ; losses++) {
      if (!this.#isKnown) {
        const claimMs = Math.round(Math.min(MAX_CLAIM_MS, MIN_CLAIM_MS + 2 * tookMs));
        await this.#catchUp(losses >= LOSSES_BEFORE_CLAIM ? claimMs : undefined);
      }
      const start = clock.now();
      this.#last = 'unwritten';
      const [outcome] = await Promise.allSettled([work()]);
      if (await this.#stands(outcome)) return valueOf(outcome);
      this.#isKnown = false;
      tookMs = Math.max(tookMs, clock.now() - start);
    }
  }

  async #stands(outcome: PromiseSettledResult<unknown>): Promise<boolean> {
    const error: unknown = outcome.status === 'rejected' ? outcome.reason : undefined;
    if (error instanceof StoreConflict && error.key === this.key) return false;
    // After a write that failed in another way, it is not known whether the work was done.
    return this.#last !== 'unwritten' || countOf(await this.#stored()) === this.count;
  }

  async #catchUp(claimMs: number | undefined): Promise<void> {
    for (;;) {
      const row = await this.#unclaimed();
      this.#row = row;
      this.#hasClaim = false;
      if (claimMs === undefined) break;
      const claimed = `${this.count} ${claimMs} ${uuidV4(this.cluster.random)}`;
      if (!(await succeeds(this.target.writeIf([[this.key, row]], [[this.key, claimed]])))) continue;
      this.#row = claimed;
      this.#hasClaim = true;
      break;
    }
    await this.reload();
    this.#isKnown = true;
  }

  /** Waits until the row has no claim, or an expired one, and returns it. */
  async #unclaimed(): Promise<string | undefined> {
    const { clock, random } = this.cluster;
    for (let row = await this.#stored(), waitedMs = 0; ;) {
      if (waitedMs >= Number(row?.split(' ')[1] ?? 0)) return row;
      const pauseMs = 1 + random() * Math.min(MAX_POLL_MS, 4 + waitedMs);
      await sleep(clock, pauseMs, NEVER);
      const next = await this.#stored();
      waitedMs = next === row ? waitedMs + pauseMs : 0;
      row = next;
    }
  }

  /** Removes our claim. If this fails, the claim expires by itself. */
  async #dropClaim(): Promise<void> {
    if (!this.#hasClaim) return;
    const claimed = this.#row;
    this.#hasClaim = false;
    this.#row = String(this.count);
    await this.target.writeIf([[this.key, claimed]], [[this.key, this.#row]]).catch(() => undefined);
  }

  async #stored(): Promise<string | undefined> {
    return (await this.cluster.store.get([this.key]))[0];
  }
}

function valueOf<T>(outcome: PromiseSettledResult<T>): T {
  if (outcome.status === 'rejected') throw outcome.reason;
  return outcome.value;
}
