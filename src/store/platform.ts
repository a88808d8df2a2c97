import { Level } from 'level';
import { ReplicaError } from '../base/error.js';
import { diskFull, rootCause, storeFailed, storeLocked } from './errors.js';
import type { Store } from './port.js';
import { PortableStore } from './portable.js';

/** The IndexedDB database `level-js-<name>`, with one object store `<name>`. Keys and values are bytes. */
export async function openPersistent(name: string): Promise<Store> {
  const explain = (error: unknown): Error => {
    const cause = rootCause(error);
    const full = cause instanceof Error && cause.name === 'QuotaExceededError';
    return full ? diskFull(name, cause) : storeFailed(name, cause);
  };
  const unlock = await lockAcrossTabs(name);
  const db = new Level<string, Uint8Array>(name, { valueEncoding: 'view' });
  try {
    await db.open();
  } catch (error) {
    unlock();
    throw explain(error);
  }
  db.once('closed', unlock);
  makeDurable((db as unknown as { db: IDBDatabase }).db);
  return new PortableStore(db, explain);
}

/** Browsers report a commit before it is flushed unless asked not to, and Level has no option that asks. */
function makeDurable(connection: IDBDatabase): void {
  const begin = connection.transaction.bind(connection);
  connection.transaction = (stores, mode) => begin(stores, mode, { durability: 'strict' });
}

/** IndexedDB lets many tabs write, but the engine must be the only writer. Web Locks exist in secure contexts only. */
function lockAcrossTabs(name: string): Promise<() => void> {
  const locks = (globalThis.navigator as Partial<Navigator> | undefined)?.locks;
  if (locks === undefined) return Promise.resolve(() => {});
  return new Promise((resolve, reject) => {
    locks
      .request(`dwn-replica/${name}`, { ifAvailable: true }, (lock) => {
        if (lock === null) throw storeLocked(name, 'another tab or replica');
        return new Promise<void>((unlock) => resolve(unlock));
      })
      .catch(reject);
  });
}

export function openDatabase(): Promise<Store> {
  return Promise.reject(new ReplicaError('StoreUnsupported', 'A browser cannot open a database by its URL.'));
}
