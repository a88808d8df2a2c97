/** What every back end of the store must do, as checks for any test runner. */
import { systemClock, systemRandom } from '../../base/clock.js';
import { Cluster } from '../../store/cluster/cluster.js';
import type { Store } from '../../store/port.js';
import { CLUSTER_CHECKS } from './store-cluster-checks.js';
import { ROW_CHECKS, type StorePlace } from './store-row-checks.js';

export interface StoreCheck {
  readonly name: string;
  readonly run: () => Promise<void>;
}

export function storeAcceptance(newPlace: () => StorePlace | Promise<StorePlace>): StoreCheck[] {
  const checkOf = (name: string, check: (store: Store, place: StorePlace) => Promise<void>): StoreCheck => ({
    name,
    async run() {
      const place = await newPlace();
      const opened: Store[] = [];
      const open = async (): Promise<Store> => {
        const store = await place.open();
        opened.push(store);
        return store;
      };
      try {
        await check(await open(), { open, isVolatile: place.isVolatile });
      } finally {
        await Promise.all(opened.map((store) => store.close()));
      }
    },
  });
  const clusterOn = (store: Store): Cluster => new Cluster(store, systemClock, systemRandom);

  return [
    ...Object.entries(ROW_CHECKS).map(([name, check]) => checkOf(name, check)),
    ...Object.entries(CLUSTER_CHECKS).map(([name, check]) =>
      checkOf(name, async (store, place) => {
        const one = clusterOn(store);
        const other = store.sharing ? clusterOn(await place.open()) : one;
        await check(one, other).finally(() => Promise.all([one.close(), other.close()]));
      }),
    ),
  ];
}
