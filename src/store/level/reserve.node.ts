/**
 * Disk space that a provider's folder holds back in a file. LevelDB needs room even to open or to delete, so without
 * this a full disk could never be emptied. The file is emptied for that work, and filled again before any other write.
 */
import { appendFile, stat, statfs, truncate } from 'node:fs/promises';
import { join } from 'node:path';
import { StoreTable } from '../tables.js';
import { bytesIn, filler, ignoreAbsence, roomToReopen } from './folder.node.js';
import type { Row } from './leveldb.node.js';

const MIB = 2 ** 20;
/** A compaction writes its tables before it deletes the old ones. With our tuning it seldom takes in more than this. */
const MAX_COMPACTION_BYTES = 64 * MIB;
/** Room for a new manifest, and for the deletes that come before the first compaction. */
const SPARE_BYTES = 3 * MIB;
/** The folder is measured again after this much has been written. */
const STEP_BYTES = MIB;

/** The rows that it takes to start a provider, and to suspend or erase a tenant. */
const OPERATOR_TABLES = [
  StoreTable.format,
  StoreTable.providerIdentity,
  StoreTable.providerTenant,
  StoreTable.erased,
  StoreTable.purge,
  `${StoreTable.blob}candidate/`,
  `${StoreTable.blob}info/`,
];

/** Whether a batch may use the reserve: it only deletes, or writes the operator's decisions. */
export const mayUseReserve = (rows: readonly Row[]): boolean =>
  rows.every(([key, value]) => value === undefined || OPERATOR_TABLES.some((table) => key.startsWith(table)));

/** A folder keeps a reserve if it has the file, even an empty one. Calls must not overlap. */
export class Reserve {
  readonly #path: string;
  /** The size of the file, if there is one. */
  #bytes: number | undefined;
  #unmeasuredBytes = Infinity;

  private constructor(private readonly folder: string) {
    this.#path = join(folder, 'reserve');
  }

  static async open(folder: string): Promise<Reserve> {
    const reserve = new Reserve(folder);
    reserve.#bytes = (await stat(reserve.#path).catch(ignoreAbsence))?.size;
    return reserve;
  }

  async create(): Promise<void> {
    await appendFile(this.#path, '', { mode: 0o600 });
    this.#bytes ??= 0;
    await this.fill();
  }

  /** Gives the space up. Returns whether there was any. */
  async release(): Promise<boolean> {
    if (!this.#bytes) return false;
    await truncate(this.#path).catch(ignoreAbsence);
    this.#bytes = 0;
    this.#unmeasuredBytes = Infinity;
    return true;
  }

  /** Makes the reserve large enough for the store with these rows, or throws if the disk has no room for that. */
  async cover(batches: readonly (readonly Row[])[]): Promise<void> {
    if (this.#bytes === undefined || this.#bytes >= MAX_COMPACTION_BYTES + SPARE_BYTES) return;
    let coming = 0;
    for (const rows of batches) for (const [key, value] of rows) coming += key.length + (value?.length ?? 0);
    if ((this.#unmeasuredBytes += coming) >= STEP_BYTES) await this.fill(coming);
  }

  /** Brings the file to the size that the store needs. It shrinks only by more than it would soon grow again. */
  async fill(comingBytes = 0): Promise<void> {
    const before = this.#bytes;
    if (before === undefined) return;
    const stored = await bytesIn(this.folder, /\.(ldb|log)$/);
    const wanted = Math.min(stored + comingBytes, MAX_COMPACTION_BYTES) + SPARE_BYTES;
    if (wanted > before) await this.#grow(before, wanted);
    else if (wanted < before - SPARE_BYTES) await truncate(this.#path, (this.#bytes = wanted));
    this.#unmeasuredBytes = 0;
  }

  async #grow(before: number, wanted: number): Promise<void> {
    // Asked first, since an attempt that fills the disk would make a running compaction fail.
    const { bavail, bsize } = await statfs(this.folder);
    const margin = before === 0 ? await roomToReopen(this.folder) : 0;
    if (bavail * bsize < wanted - before + margin) {
      throw Object.assign(new Error('The disk has no room beyond the reserve.'), { code: 'ENOSPC' });
    }
    try {
      for (const block of filler(wanted - before)) await appendFile(this.#path, block);
      this.#bytes = wanted;
    } catch (error) {
      await truncate(this.#path, before);
      throw error;
    }
  }
}
