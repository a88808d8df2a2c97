// Runs in Chromium. Each sync goes into an empty database, and gives how many messages it brought.
import { openReplica } from 'dwn-replica';
import PouchDB from '../../test/pouch-peers/node_modules/pouchdb/dist/pouchdb.js';

globalThis.syncReplica = async ({ identity, url }) => {
  const link = (await openReplica({ identity, location: 'chat' })).sync(url);
  const { root } = await link.synced();
  return { root, messages: link.status.pulled };
};

globalThis.syncPouch = async ({ url, batchSize }) => {
  const db = new PouchDB('chat', { adapter: 'idb' });
  return { messages: (await db.replicate.from(url, { batch_size: batchSize })).docs_written };
};
