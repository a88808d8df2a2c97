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

/** The names of the files under a folder that hold any piece of a long random text. Compression may cut a few pieces. */
export function filesWith(folder, text) {
  const pieces = text.match(/.{12}/g);
  const hasPiece = (bytes) => pieces.some((piece) => bytes.includes(piece));
  return readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile() && hasPiece(readFileSync(join(entry.parentPath, entry.name))))
    .map(({ name }) => name);
}
