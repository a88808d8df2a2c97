import { randomBytes } from 'node:crypto';
import { mkdir, readdir, realpath, rm, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { messageOf, quote, ReplicaError } from '../../base/error.js';
import { diskFull, rootCause, storeCorrupt, storeFailed, storeLocked } from '../errors.js';

const PROBE_FILE = 'room-probe';
const PROBE_BLOCK_BYTES = 2 ** 20;
/** The space that a reopening needs beyond the tables made from the logs: a new manifest, and the first writes. */
const SPARE_ROOM_BYTES = 4 * 2 ** 20;

/** Makes the private folder for LevelDB's files inside `location`, and returns its real path. */
export async function prepareFolder(location: string): Promise<string> {
  const folder = join(location, 'store');
  await mkdir(folder, { recursive: true, mode: 0o700 });

  // Without CURRENT, LevelDB would start a new database and delete the old one's files.
  const names = await readdir(folder);
  if (!names.includes('CURRENT') && names.some((name) => /^\d+\.(ldb|log)$/.test(name))) {
    throw storeCorrupt(`${quote(join(folder, 'CURRENT'))} is missing`);
  }
  return realpath(folder);
}

/**
 * Throws unless the disk has room for LevelDB to reopen. It really writes that much, because the free space that a
 * file system reports leaves out quotas and limits on file size.
 */
export async function proveRoomToReopen(folder: string): Promise<void> {
  let neededBytes = SPARE_ROOM_BYTES;
  for (const name of await readdir(folder)) {
    if (name.endsWith('.log')) neededBytes += (await stat(join(folder, name))).size;
  }
  const block = randomBytes(PROBE_BLOCK_BYTES);
  const blocks = Array.from({ length: Math.ceil(neededBytes / block.length) }, () => block);
  try {
    await writeFile(join(folder, PROBE_FILE), blocks, { flush: true });
  } finally {
    await removeProbe(folder);
  }
}

export const removeProbe = (folder: string): Promise<void> => rm(join(folder, PROBE_FILE), { force: true });

// Matches a full disk. Node names the system's error in `code`; LevelDB only ends its message with its text.
const NO_ROOM = /^(ENOSPC|EDQUOT|EFBIG) |(no space left on device|quota exceeded|file too large|on the disk\.)\s*$/i;
const NOT_WRITABLE = /^(EACCES|EPERM|EROFS) |(permission denied|not permitted|read-only file system|is denied\.)\s*$/i;

export function explainDiskError(error: unknown, location: string): ReplicaError {
  if (error instanceof ReplicaError) return error;
  const cause = rootCause(error);
  const code = cause instanceof Error && 'code' in cause ? String(cause.code) : '';
  const report = `${code} ${messageOf(cause)}`;

  if (NO_ROOM.test(report)) return diskFull(location, cause);
  if (NOT_WRITABLE.test(report)) {
    return new ReplicaError('StoreNotWritable', `This user may not write to ${quote(location)}.`, { cause });
  }
  switch (code) {
    case 'LEVEL_LOCKED':
      return storeLocked(location, 'another process');
    case 'LEVEL_CORRUPTION':
      return storeCorrupt(`in ${quote(location)}, ${quote(messageOf(cause))}`, cause);
    case 'ENOTDIR':
    case 'EEXIST':
      return new ReplicaError(
        'StoreLocationInvalid',
        `The store needs a folder at ${quote(location)}, but a file is in the way.`,
        { cause },
      );
    default:
      return /MANIFEST-\d+: No such file/.test(report)
        ? storeCorrupt(`the manifest in ${quote(location)} is missing`, cause)
        : storeFailed(location, cause);
  }
}
