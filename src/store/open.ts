import { openDatabase, openPersistent } from '#store/platform';
import { quote, ReplicaError } from '../base/error.js';
import type { Salvage } from './damage.js';
import { isDatabaseUrl, locationInvalid } from './location.js';
import { PagedStore } from './paged/paged.js';
import type { Store } from './port.js';

/**
 * Opens a folder or postgres:// URL on Node, or an IndexedDB name in browsers. With none, the store is in memory.
 * Without `salvage`, a folder that has lost rows is refused. Only a caller that heals should pass it.
 */
export async function openStore(location?: string, salvage?: Salvage): Promise<Store> {
  if (location === undefined) return PagedStore.open();
  if (location === '') throw locationInvalid('The location of the store is empty.');
  if (isDatabaseUrl(location)) return openDatabase(location);

  // Only the scheme is shown, because the rest may hold a password.
  const scheme = /^[a-z][a-z\d+.-]+:\/\//i.exec(location)?.[0];
  if (scheme === undefined) return openPersistent(location, salvage);
  const cause = `This store cannot open ${quote(scheme)} URLs: give it a folder or a postgres:// URL.`;
  throw new ReplicaError('StoreUnsupported', cause);
}
