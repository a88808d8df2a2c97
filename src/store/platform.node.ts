import type { Store } from './port.js';

export { openDiskStore as openPersistent } from './disk.node.js';

/** Node has no tabs. */
export const tabLocks: LockManager | undefined = undefined;

/** `pg` is loaded only by those who use it. */
export async function openDatabase(url: string): Promise<Store> {
  return (await import('./postgres/store.node.js')).openPostgresStore(url);
}
