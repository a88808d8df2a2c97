import type { Clock, Random } from '../../base/clock.js';
import { closeOnFailure, ReplicaError } from '../../base/error.js';
import { Cluster, type Lease } from '../../store/cluster/cluster.js';
import { StoreConflict } from '../../store/errors.js';
import { leaseLost } from '../../store/cluster/leases.js';
import { openStore } from '../../store/open.js';
import type { Batch, Store } from '../../store/port.js';
import { claimAtStore } from '../store.js';
import type { ConsumerOptions } from './interface.js';

/** How many lease periods to wait for the store: enough for a killed consumer's lease to run out. */
const WAIT_IN_LEASES = 2;

export interface ExclusiveStore {
  readonly store: Store;
  /** Aborts if another process takes the store over. Writes are refused from then on. */
  readonly lost: AbortSignal;
  readonly write: (batch: Batch) => Promise<void>;
  readonly close: () => Promise<void>;
}

function leaseOf(cluster: Cluster): Promise<Lease> {
  const { clock, store } = cluster;
  return new Promise((resolve, reject) => {
    const giveUp = (): void => reject(new ReplicaError('StoreLocked', 'The store is in use by another consumer.'));
    const cancel = store.sharing && clock.after(WAIT_IN_LEASES * store.sharing.leaseMs, giveUp);
    cluster.lease('at-consumer', 1, (lease) => {
      cancel?.();
      resolve(lease);
    });
  });
}

/** Opens a store for one consumer alone. A folder has its own lock, and a database needs a lease. */
export async function openExclusive(options: ConsumerOptions, clock: Clock, random: Random): Promise<ExclusiveStore> {
  const store = options.store ?? (await openStore(options.location));
  const cluster = new Cluster(store, clock, random);
  const close = (): Promise<void> => cluster.close().finally(() => (options.store ? undefined : store.close()));
  return closeOnFailure({ close }, async () => {
    await claimAtStore(store, 'consumer');
    const { fence, signal: lost } = await leaseOf(cluster);
    const write = (batch: Batch): Promise<void> =>
      cluster.writeIf(fence, batch).catch((error: unknown) => {
        throw error instanceof StoreConflict ? leaseLost() : error;
      });
    return { store, lost, write, close };
  });
}
