import { equalBytes, fromUtf8 } from '../../base/bytes.js';
import { quote, ReplicaError } from '../../base/error.js';
import { Queue } from '../../base/queue.js';
import { storeClosed, storeLocked } from '../errors.js';
import { explainDiskError, prepareFolder, proveRoomToReopen, removeProbe } from './folder.node.js';
import { LargeValues, type Shape } from './large-values.node.js';
import { LevelDb, type Row } from './leveldb.node.js';
import { ReadWriteLock } from '../paged/lock.js';
import { mayUseReserve, Reserve } from './reserve.node.js';
import type { Batch, KeyRange, Range, RawRow, Store } from '../port.js';

/** The folders that are open here. LevelDB refuses a second opening too, but frees its lock file in doing so. */
const openFolders = new Set<string>();

const TEXT: Shape<string | undefined> = { valueOf: (text) => text, withContent: (_, bytes) => fromUtf8(bytes) };
const BYTES: Shape<Uint8Array | undefined> = { valueOf: (bytes) => bytes, withContent: (_, bytes) => bytes };
const ROW: Shape<[string, string]> = {
  valueOf: (row) => row[1],
  withContent: ([key], bytes) => [key, fromUtf8(bytes)],
};
const RAW_ROW: Shape<RawRow> = { valueOf: (row) => row[1], withContent: ([key], bytes) => [key, bytes] };

const isDiskFull = (error: unknown): boolean => explainDiskError(error, '').code === 'DiskFull';

function ignoreFullDisk(error: unknown): void {
  if (!isDiskFull(error)) throw error;
}

export async function openDiskStore(location: string): Promise<Store> {
  try {
    const folder = await prepareFolder(location);
    if (openFolders.has(folder)) throw storeLocked(location, 'another replica in this process');
    openFolders.add(folder);
    let db: LevelDb | undefined;
    try {
      await removeProbe(folder);
      const reserve = await Reserve.open(folder);
      const open = (): Promise<LevelDb> => LevelDb.open(folder, { createIfMissing: true });
      db = await open().catch(async (error: unknown) => {
        if (isDiskFull(error) && (await reserve.release())) return open();
        throw error;
      });
      return new DiskStore(location, folder, db, await LargeValues.open(folder, db), reserve);
    } catch (error) {
      await db?.close();
      openFolders.delete(folder);
      throw error;
    }
  } catch (error) {
    throw explainDiskError(error, location);
  }
}

/**
 * Invariant: after a failed write, nothing more is written until LevelDB has been reopened.
 *
 * A failed append leaves half a record in LevelDB's log. It would go on appending and acknowledging, and drop those
 * later records at the next opening (google/leveldb, pull request 578). After a failed sync or compaction it refuses
 * all writes instead. Reopening cures both. So writes go one group at a time, and each is known to have succeeded
 * before the next starts.
 */
class DiskStore implements Store {
  readonly #location: string;
  readonly #folder: string;
  /** The open database, or the error that closed it. */
  #db: LevelDb | ReplicaError;
  readonly #large: LargeValues;
  readonly #reserve: Reserve;
  readonly #compactions = new Queue();
  #dumps = 0;
  /** Shared by reads, and held exclusively to reopen or close. */
  readonly #lock = new ReadWriteLock();
  /** Writes that came while another was on its way to the disk. They will share one sync. */
  #nextGroup: { batches: Row[][]; usesReserve: boolean; done: Promise<void> } | undefined;
  #writesSettled: Promise<unknown> = Promise.resolve();
  /** The keys of the write that failed, until LevelDB has been reopened. */
  #failedKeys: string[] | undefined;
  #closing: Promise<void> | undefined;

  constructor(location: string, folder: string, db: LevelDb, large: LargeValues, reserve: Reserve) {
    this.#location = location;
    this.#folder = folder;
    this.#db = db;
    this.#large = large;
    this.#reserve = reserve;
  }

  get(keys: readonly string[]): Promise<(string | undefined)[]> {
    const wanted = [...keys];
    return this.#read(TEXT, (db) => db.get(wanted));
  }

  getBytes(keys: readonly string[]): Promise<(Uint8Array | undefined)[]> {
    const wanted = [...keys];
    return this.#read(BYTES, (db) => db.getBytes(wanted));
  }

  scan(range: Range): Promise<[string, string][]> {
    return this.#read(ROW, (db) => db.scan(range));
  }

  async *dump(): AsyncGenerator<RawRow[]> {
    const release = this.#large.hold();
    let cursor: ReturnType<LevelDb['cursor']> | undefined;
    this.#dumps++;
    try {
      for (;;) {
        // Asked again only if a file is missing, and then it must give the same rows.
        let rows: Promise<RawRow[]> | undefined;
        const page = await this.#read(RAW_ROW, (db) => (rows ??= (cursor ??= db.cursor()).next()));
        if (page.length === 0) return;
        yield page;
      }
    } finally {
      await release();
      await Promise.resolve(cursor?.close()).finally(() => this.#dumps--);
    }
  }

  async write(batch: Batch): Promise<void> {
    if (this.#closing) throw storeClosed();
    const rows = [...batch];
    const usesReserve = mayUseReserve(rows);
    if (this.#nextGroup?.usesReserve !== usesReserve) {
      const batches: Row[][] = [];
      const done = this.#inTurn(async () => {
        if (this.#nextGroup?.batches === batches) this.#nextGroup = undefined;
        if (usesReserve) return this.#withReserve(() => this.#commit(batches));
        await this.#reserve.cover(batches);
        return this.#commit(batches);
      });
      this.#nextGroup = { batches, usesReserve, done };
    }
    this.#nextGroup.batches.push(rows);
    return this.#nextGroup.done;
  }

  compact(ranges: readonly KeyRange[]): Promise<boolean> {
    return this.#compactions.run(async () => {
      try {
        return await this.#compact(ranges);
      } catch (error) {
        if (!isDiskFull(error)) throw error;
        await this.#inTurn(() => this.#reserve.release());
        return this.#compact(ranges);
      }
    });
  }

  /** On a disk that is too full for it, the reserve is made before the first write that there is room for. */
  keepReserve(): Promise<void> {
    return this.#inTurn(() => this.#reserve.create().catch(ignoreFullDisk));
  }

  close(): Promise<void> {
    this.#closing ??= this.#writesSettled.then(() =>
      this.#lock.exclusive(async () => {
        if (this.#db instanceof LevelDb) await this.#db.close().catch(this.#fail);
        openFolders.delete(this.#folder);
      }),
    );
    return this.#closing;
  }

  #read<Item>(shape: Shape<Item>, action: (db: LevelDb) => Promise<Item[]>): Promise<Item[]> {
    if (this.#closing) return Promise.reject(storeClosed());
    return this.#lock.shared(() => this.#large.resolve(() => action(this.#usable()), shape)).catch(this.#fail);
  }

  /** Runs a task once the writes before it have settled. Later ones wait for it. */
  #inTurn<T>(task: () => Promise<T>): Promise<T> {
    if (this.#closing) return Promise.reject(storeClosed());
    const done = this.#writesSettled.then(task).catch(this.#fail);
    this.#writesSettled = done.catch(() => {});
    return done;
  }

  async #withReserve(write: () => Promise<void>): Promise<void> {
    try {
      await write();
    } catch (error) {
      if (!isDiskFull(error)) throw error;
      await this.#reserve.release();
      await write();
    }
  }

  async #compact(ranges: readonly KeyRange[]): Promise<boolean> {
    if (this.#dumps > 0) return false;
    // A read holds on to the values and files of its moment, so the reads under way must end first.
    const flush = (before?: (db: LevelDb) => Promise<void>): Promise<void> =>
      this.#lock.exclusive(async () => {}).then(() => this.#inTurn(() => this.#flush(before)));
    await flush();
    for (const step of await this.#usable().planCompaction(ranges).catch(this.#fail)) {
      await flush((db) => db.touch([...step.touched]));
      await this.#usable().compactRange(step).catch(this.#fail);
    }
    await flush();
    await this.#inTurn(() => this.#reserve.fill().catch(ignoreFullDisk));
    return this.#dumps === 0;
  }

  async #flush(before?: (db: LevelDb) => Promise<void>): Promise<void> {
    if (this.#failedKeys) await this.#recover(this.#failedKeys);
    const db = this.#usable();
    try {
      await before?.(db);
      await db.flush();
    } catch (error) {
      this.#failedKeys = [];
      throw error;
    }
  }

  async #commit(batches: Row[][]): Promise<void> {
    if (this.#failedKeys) await this.#recover(this.#failedKeys);
    const staged = await this.#large.stage(this.#usable(), batches);
    try {
      await this.#usable().commit(staged.batches);
    } catch (error) {
      this.#failedKeys = staged.batches.flat().map(([key]) => key);
      throw error;
    }
    await staged.committed?.();
  }

  async #recover(failedKeys: string[]): Promise<void> {
    const old = this.#usable();
    // Reopening needs disk space. Until there is some, the old instance stays open and serves reads.
    await proveRoomToReopen(this.#folder);
    const before = await old.getBytes(failedKeys);

    await this.#lock.exclusive(async () => {
      let db: LevelDb | undefined;
      try {
        await old.close();
        db = await LevelDb.open(this.#folder, { createIfMissing: false });
        await restore(db, failedKeys, before);
        this.#db = db;
        this.#failedKeys = undefined;
      } catch (cause) {
        // The folder is unlocked now. Another process may change it, so what our callers remember is no longer safe.
        const message = `The store at ${quote(this.#location)} did not reopen after a failed write: restart the program.`;
        this.#db = new ReplicaError('StoreFailed', message, { cause });
        await db?.close();
        throw this.#db;
      }
    });
    await this.#large.tidy();
  }

  #usable(): LevelDb {
    if (this.#db instanceof ReplicaError) throw this.#db;
    return this.#db;
  }

  readonly #fail = (error: unknown): never => {
    throw explainDiskError(error, this.#location);
  };
}

/** Undoes a write whose sync failed: it may be in the log after all, but its caller was told that it failed. */
async function restore(db: LevelDb, keys: string[], before: (Uint8Array | undefined)[]): Promise<void> {
  const now = await db.getBytes(keys);
  const changed = keys
    .map((key, at) => [key, before[at]] as const)
    .filter(([, was], at) => {
      const is = now[at];
      return was && is ? !equalBytes(was, is) : was !== is;
    });
  await db.commit([changed]);
}
