import { ReplicaError } from '../base/error.js';
import type { Store } from './port.js';

export { openIndexedDb as openPersistent } from './indexeddb/indexeddb.js';

/** No store here has `sharing`, so the code for that stays out of the bundle. */
export const amongProcesses = undefined;

/** The Web Locks by which the tabs that open one location choose a leader. Only secure contexts have them. */
export const tabLocks = (globalThis.navigator as Partial<Navigator> | undefined)?.locks;

export function openDatabase(): Promise<Store> {
  return Promise.reject(new ReplicaError('StoreUnsupported', 'A browser cannot open a database by its URL.'));
}
