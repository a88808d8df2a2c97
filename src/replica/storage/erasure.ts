/** Erases a tenant, and keeps anything from writing to it afterwards. */
import { uuidV4 } from '../../base/clock.js';
import { quote, ReplicaError } from '../../base/error.js';
import { HOLDERS } from '../../store/blobs/rows.js';
import type { Cluster } from '../../store/cluster/cluster.js';
import { StoreConflict, succeeds } from '../../store/errors.js';
import { type Batch, type Expected, type Notice, type Range, type Store, under } from '../../store/port.js';
import { LOCKS } from '../../store/cluster/optimistic-lock.js';
import { pagesUnder } from '../../store/table.js';
import { storeRewound } from '../../store/rewind.js';
import { Extension, StoreTable } from '../../store/tables.js';
import { StoredMessage } from './stored-message.js';
import { Table, TENANT_LIST, tenantPrefix, trailingNumber } from './layout.js';
import type { Services } from '../services.js';

/** The key of an erasure's state: UNDER_WAY until the last row is gone, then on a shared store a uuid as a fence. */
export const erasureKey = (did: string): string => StoreTable.erased + tenantPrefix(did);
const UNDER_WAY = 'under way ';
/** Batches are small, since a row may be a piece of large data. */
const ROWS_PER_BATCH = 200;
/** A delete takes disk space until it is compacted, and a full disk has only the reserve. */
const BATCHES_PER_COMPACTION = 100;

export const isBeingErased = (erasure: string | undefined): erasure is `${typeof UNDER_WAY}${string}` =>
  !!erasure?.startsWith(UNDER_WAY);

/**
 * The store as one open tenant sees it. Once the tenant is erased, by any process, it takes no more writes. Once the
 * store has gone back in time it refuses reads too, since the ids and positions in memory may name other rows by now.
 */
export class ErasureGuard implements Store {
  #isOver = false;
  #isRewound = false;

  constructor(
    private readonly cluster: Cluster,
    private readonly did: string,
    readonly erasure: string | undefined,
    private readonly ended: () => void,
  ) {}

  get isOver(): boolean {
    return this.#isOver;
  }

  end(): void {
    this.#isOver = true;
    this.ended();
  }

  rewind(): void {
    this.#isRewound = true;
    this.end();
  }

  require(): void {
    if (this.#isRewound) throw storeRewound();
    if (this.#isOver) throw new ReplicaError('TenantErased', `The data of ${quote(this.did)} has been erased.`);
  }

  get(keys: readonly string[]): Promise<(string | undefined)[]> {
    return this.#isRewound ? Promise.reject(storeRewound()) : this.cluster.store.get(keys);
  }

  getBytes(keys: readonly string[]): Promise<(Uint8Array | undefined)[]> {
    return this.#isRewound ? Promise.reject(storeRewound()) : this.cluster.store.getBytes(keys);
  }

  scan(range: Range): Promise<[string, string][]> {
    return this.#isRewound ? Promise.reject(storeRewound()) : this.cluster.store.scan(range);
  }

  write(batch: Batch): Promise<void> {
    return this.writeIf([], batch);
  }

  /** The notice goes to the other processes only. */
  async writeIf(expected: Expected, batch: Batch, notice?: Notice): Promise<void> {
    this.require();
    if (!this.cluster.isShared) return this.cluster.writeIfQuietly(expected, batch);
    const key = erasureKey(this.did);
    try {
      await this.cluster.writeIfQuietly([[key, this.erasure], ...expected], batch, notice);
    } catch (error) {
      if (error instanceof StoreConflict && error.key === key) this.end();
      this.require();
      throw error;
    }
  }

  /** Does nothing: the host closes the store. */
  async close(): Promise<void> {}
}

/** Marks the tenant as being erased. From then on, whoever opens it finishes the erasure first. */
export async function beginErasure({ cluster, random }: Services, did: string, notice: Notice): Promise<void> {
  const key = erasureKey(did);
  for (;;) {
    const [before] = await cluster.store.get([key]);
    if (await succeeds(cluster.writeIf([[key, before]], [[key, UNDER_WAY + uuidV4(random)]], notice))) return;
  }
}

/** Deletes the tenant's rows. Several processes may do this at once; it ends early if another has finished. */
export function finishErasure(
  { cluster, blobs, store, purger }: Services,
  did: string,
  erasure: string,
): Promise<boolean> {
  const [key, prefix] = [erasureKey(did), tenantPrefix(did)];
  const write = (batch: Batch): Promise<void> => cluster.writeIf([[key, erasure]], batch);
  let batches = 0;
  const compactIfDue = async (gte: string, lt: string): Promise<void> => {
    if (++batches % BATCHES_PER_COMPACTION === 0 && !cluster.isShared) await store.compact?.([{ gte, lt }]);
  };
  const erase = async (): Promise<void> => {
    for await (const page of pagesUnder(store, prefix + Table.message, '', ROWS_PER_BATCH)) {
      const references = page.flatMap(([id, row]) => {
        const { damagedBlob, blob = damagedBlob } = StoredMessage.decode(trailingNumber(id), row).state;
        return blob === undefined ? [] : [{ blob, holder: prefix + id }];
      });
      await write([
        ...page.map(([id]) => [prefix + Table.message + id, undefined] as const),
        ...references.flatMap(({ blob, holder }) => [...blobs.unreference(blob, holder)]),
      ]);
      await blobs.collect(references.map(({ blob }) => blob));
      await compactIfDue(prefix + Table.message, prefix + Table.message + page.at(-1)?.[0]);
    }
    // Writes that wait to be sent to other tenants refer to blobs too. Few tenants have any, so all references are searched.
    const sending = prefix + Table.extension + Extension.sending;
    if ((await store.scan({ ...under(sending), limit: 1 })).length > 0) {
      for await (const page of pagesUnder(store, HOLDERS)) {
        for (const [reference] of page.filter(([each]) => each.includes(`/${sending}`))) {
          const blob = reference.slice(0, reference.indexOf('/'));
          await write(blobs.unreference(blob, reference.slice(blob.length + 1)));
          await blobs.collect([blob]);
        }
      }
    }
    for (const bucket of [prefix, LOCKS + prefix]) {
      for await (const page of pagesUnder(store, bucket, '', ROWS_PER_BATCH)) {
        await write(page.map(([suffix]) => [bucket + suffix, undefined]));
        await compactIfDue(bucket, bucket + page.at(-1)?.[0]);
      }
    }
    await write([
      ...purger.note([under(prefix)]),
      [TENANT_LIST + prefix, undefined],
      [StoreTable.damagedTenant + prefix, undefined],
      [key, cluster.isShared ? erasure.slice(UNDER_WAY.length) : undefined],
    ]);
  };
  return succeeds(erase());
}
