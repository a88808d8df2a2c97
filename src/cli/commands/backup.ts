import { randomUUID } from 'node:crypto';
import { open, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { systemRandom } from '../../base/clock.js';
import { closeOnFailure, quote, ReplicaError } from '../../base/error.js';
import { restoreInto } from '../../replica/index.js';
import { BACKUP_MARK } from '../../store/backup-file.js';
import { syncFolder } from '../../store/level/large-values.node.js';
import { isDatabaseUrl, shownLocation } from '../../store/location.js';
import { openStore } from '../../store/open.js';
import { ask, hasStore } from '../folder/ask.js';
import { openInput } from '../io/files.js';
import { count, type DataFlags, print, printResult, stopSignal, systemCause, usageError } from '../io/terminal.js';

export interface BackupFlags extends DataFlags {
  readonly out: string;
}

/** Refuses a URL given as the file. Any later error would quote it, and so show its password. */
function refuseUrl(file: string): void {
  if (isDatabaseUrl(file)) throw usageError('A backup is a file: the URL of a database goes after --data.');
}

export async function backup(flags: BackupFlags): Promise<void> {
  const { data, out } = flags;
  refuseUrl(out);
  let bytes = 0;
  const copyTo = (write: (piece: Buffer) => Promise<void>): Promise<void> =>
    ask(data, { topic: 'backup' }, (text) => {
      const piece = Buffer.from(text, 'base64');
      bytes += piece.length;
      return write(piece);
    });
  if (out === '-') {
    if (process.stdout.isTTY || flags.json)
      throw usageError('With --out - the backup is all that is printed: pipe it.');
    return copyTo(print);
  }
  await replaceFile(out, copyTo);
  await printResult(flags, { file: out, bytes }, [`Wrote ${count(bytes, 'byte')} to ${quote(out)}.`]);
}

/** Replaces the file atomically. Only its owner may read it, since it holds the provider's key. */
async function replaceFile(
  path: string,
  fill: (write: (piece: Buffer) => Promise<void>) => Promise<void>,
): Promise<void> {
  const unfinished = `${path}.${randomUUID().slice(0, 8)}.part`;
  try {
    await refuseOtherFile(path);
    const file = await open(unfinished, 'wx', 0o600);
    await fill((piece) => file.appendFile(piece))
      .then(() => file.sync())
      .finally(() => file.close());
    await rename(unfinished, path);
    await syncFolder(dirname(path));
  } catch (cause) {
    await rm(unfinished, { force: true }).catch(() => undefined);
    if (cause instanceof ReplicaError) throw cause;
    throw new ReplicaError('FileUnwritable', `Cannot write ${quote(path)}: ${systemCause(cause)}.`, { cause });
  }
}

async function refuseOtherFile(path: string): Promise<void> {
  const file = await open(path).catch((error: NodeJS.ErrnoException) => {
    if (error.code !== 'ENOENT') throw error;
  });
  if (!file) return;
  const { buffer } = await file.read(Buffer.alloc(BACKUP_MARK.length)).finally(() => file.close());
  if (buffer.toString() === BACKUP_MARK) return;
  throw new ReplicaError('FileUnwritable', `${quote(path)} exists and is not a backup, so it is not replaced.`);
}

export async function restore(path: string, flags: DataFlags): Promise<void> {
  const { data } = flags;
  refuseUrl(path);
  const input = await openInput(path, 'the backup');
  const stop = stopSignal();
  stop.addEventListener('abort', () => input.close());
  const isNewFolder = !isDatabaseUrl(data) && !(await hasStore(data));
  const store = await closeOnFailure(input, () => openStore(data));
  const restored = await restoreInto(store, input.bytes, systemRandom)
    .finally(() => (input.close(), store.close()))
    .catch(async (error: unknown) => {
      const isOthers = error instanceof ReplicaError && error.code === 'StoreNotEmpty';
      if (isNewFolder && !isOthers) await rm(join(data, 'store'), { recursive: true, force: true });
      throw stop.aborted ? stop.reason : error;
    });
  const what = `${count(restored.tenants, 'tenant')} with ${count(restored.messages, 'message')}`;
  await printResult(flags, restored, [`Restored ${what} into ${quote(shownLocation(data))}.`]);
}
