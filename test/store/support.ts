import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { openStore } from '../../src/store/open.js';
import { under } from '../../src/store/port.js';

export function temporaryFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'dwn-store-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export async function openForTest(location?) {
  const store = await openStore(location);
  onTestFinished(() => store.close());
  return store;
}

export const keysOf = async (store, prefix = '') =>
  (await store.scan({ ...under(prefix), limit: 1_000_000 })).map(([key]) => key);

/** The same store, with some methods replaced: to watch it, hold it up, or make it fail. */
export const intercept = (store, methods) => ({
  get: (keys) => store.get(keys),
  getBytes: (keys) => store.getBytes(keys),
  scan: (range) => store.scan(range),
  write: (batch) => store.write(batch),
  close: () => store.close(),
  ...methods,
});

/** The names of the files under a folder that hold this text. Only random text outlasts LevelDB's compression. */
export const filesWith = (folder, text) =>
  readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile() && readFileSync(join(entry.parentPath, entry.name)).includes(text))
    .map(({ name }) => name);
