// PouchDB as a peer: the same JSON from one process to another, with LevelDB at both ends.
import assert from 'node:assert/strict';
import { execFile, execFileSync, fork } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, rm } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { timed } from './figures.js';
import { itemsOf } from './inputs.js';

const PEERS = new URL('../../test/pouch-peers/', import.meta.url);
const LOAD_BATCH = 1_000;

/** Batches of 500 to 2,000 are fastest, and `batches_limit` makes no clear difference. */
const BEST_SETTINGS = { batch_size: 1_000, checkpoint: false, style: 'main_only' };

export function installPouch() {
  if (existsSync(new URL('node_modules', PEERS))) return;
  const options = { cwd: PEERS, stdio: ['ignore', 2, 2], shell: process.platform === 'win32' };
  execFileSync('npm', ['ci', '--no-audit', '--no-fund'], options);
}

/** Ids that are short and rise with the feed, which costs a sorted store least. */
export const pouchDocument = (item, index) => ({ _id: `m${1e7 + index}`, ...item });

/** Fills a new `folder` with one document for each line of `history`. Gives the source that `pouchRate` takes. */
export async function loadPouch(history, folder) {
  installPouch();
  await mkdir(folder, { recursive: true });
  const PouchDB = createRequire(PEERS)('pouchdb');
  const database = new PouchDB(join(folder, 'chat'));
  try {
    const batch = [];
    let documents = 0;
    for await (const item of itemsOf(history)) {
      if (batch.push(pouchDocument(item, documents++)) === LOAD_BATCH) await database.bulkDocs(batch.splice(0));
    }
    await database.bulkDocs(batch);
    assert.equal((await database.info()).doc_count, documents);
    return { folder, documents };
  } finally {
    await database.close();
  }
}

/** Documents a second into an empty store, from the start of the process that pulls until it exits. */
export async function pouchRate({ folder, documents }, settings = BEST_SETTINGS) {
  const target = await mkdtemp(join(folder, 'target-'));
  const server = fork(new URL('serve-folder.js', PEERS), { cwd: folder, execArgv: [] });
  const closed = once(server, 'close');
  try {
    const [url] = await Promise.race([
      once(server, 'message'),
      closed.then(() => assert.fail('PouchDB did not start')),
    ]);
    const args = [fileURLToPath(new URL('pull.js', PEERS)), url, target, JSON.stringify(settings)];
    const { seconds, result } = await timed(() => promisify(execFile)(process.execPath, args));
    assert.equal(Number(result.stdout), documents);
    return documents / seconds;
  } finally {
    server.kill();
    await closed;
    await rm(target, { recursive: true });
  }
}
