import { type Clock, type Random, systemClock, systemRandom } from '../base/clock.js';
import { WeakCache } from '../base/weak-cache.js';
import type { Verifier } from '../crypto/types.js';
import { verifier } from '../crypto/verifier.js';
import { KeyCache } from '../identity/key-cache.js';
import type { DidResolver } from '../identity/types.js';
import { Blobs } from '../store/blobs.js';
import { Cluster } from '../store/cluster.js';
import { claimFormat } from '../store/format.js';
import type { Store } from '../store/port.js';
import { type AtticLimits, DEFAULT_ATTIC } from './attic.js';
import { TENANT_LIST } from './layout.js';
import { applyRetention, retentionOf, type RetentionSetting } from './retention.js';
import { Rows } from './rows.js';
import { type Services, Tenant } from './tenant.js';
import { GROWN } from './writer.js';

export interface HostOptions {
  readonly store: Store;
  readonly resolver: DidResolver;
  readonly attic?: Partial<AtticLimits>;
  readonly retention?: RetentionSetting;
  readonly clock?: Clock;
  readonly random?: Random;
  readonly verifier?: Verifier;
}

const FIRST_UPKEEP_MS = 10_000;
const UPKEEP_INTERVAL_MS = 3_600_000;

/** An open store and the tenants in it. It takes the store over, and closes it. */
export class Host {
  // Weak, so that a tenant costs memory only while something uses it, and still has one writer at a time.
  readonly #open = new WeakCache<Tenant>();
  readonly #opening = new Map<string, Promise<Tenant>>();
  #cancelUpkeep: () => void;
  #upkeep: Promise<void> | undefined;
  #closed: Promise<void> | undefined;

  private constructor(readonly services: Services) {
    this.#cancelUpkeep = this.#scheduleUpkeep(FIRST_UPKEEP_MS);
  }

  static async open(options: HostOptions): Promise<Host> {
    const { store, clock = systemClock, random = systemRandom } = options;
    try {
      const { storeId } = await claimFormat(store, random);
      const { settlingMs = DEFAULT_ATTIC.settlingMs, maxBytes = DEFAULT_ATTIC.maxBytes } = options.attic ?? {};
      return new Host({
        store,
        storeId,
        cluster: new Cluster(store, clock, random),
        resolver: options.resolver,
        clock,
        random,
        blobs: new Blobs(store, random),
        keys: new KeyCache(options.resolver, clock),
        verifier: options.verifier ?? verifier,
        attic: { settlingMs, maxBytes },
        retention: retentionOf(options.retention),
      });
    } catch (error) {
      await store.close();
      throw error;
    }
  }

  async tenant(did: string): Promise<Tenant> {
    const open = this.#open.get(did) ?? this.#opening.get(did);
    if (open) return open;
    const opening = Tenant.open(this.services, did);
    this.#opening.set(did, opening);
    try {
      return this.#open.set(did, await opening);
    } finally {
      this.#opening.delete(did);
    }
  }

  /** The DIDs of the tenants that have anything stored. */
  async *tenants(): AsyncGenerator<string> {
    for await (const page of new Rows(this.services.store, '').pages(TENANT_LIST)) yield* page.map(([, did]) => did);
  }

  /** Tells of each tenant whose log has grown, in any process. `undefined` says that any of them may have. */
  onGrown(listener: (did: string | undefined) => void): () => void {
    return this.services.cluster.subscribe(GROWN, listener);
  }

  close(): Promise<void> {
    return (this.#closed ??= this.#close());
  }

  async #close(): Promise<void> {
    this.#cancelUpkeep();
    await this.#upkeep;
    await this.services.cluster.close();
    for (const tenant of this.#open.values()) {
      await tenant.digests.idle();
      await tenant.writer.idle();
    }
    await this.services.store.close();
  }

  #scheduleUpkeep(delayMs: number): () => void {
    const start = (): void => {
      // What fails here, such as a full disk, also fails the next write, where someone is listening.
      this.#upkeep = this.#keepUp().catch(() => undefined);
      this.#cancelUpkeep = this.#scheduleUpkeep(UPKEEP_INTERVAL_MS);
    };
    return this.services.clock.after(delayMs, start, { background: true });
  }

  async #keepUp(): Promise<void> {
    await this.services.blobs.collect();
    for await (const did of this.tenants()) {
      if (this.#closed) return;
      const tenant = await this.tenant(did);
      await tenant.retryBlocked();
      await tenant.tidy();
      await tenant.digests.dropUnused();
      await tenant.partialData.dropStale();
      await applyRetention(tenant);
    }
  }
}
