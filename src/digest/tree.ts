import { type Clock, systemClock } from '../base/clock.js';
import { ReadWriteLock } from '../store/paged/lock.js';
import { type Batch, type Store } from '../store/port.js';
import { pagesUnder } from '../store/table.js';
import type { DigestChanges } from './changes.js';
import { PageRows } from './pages.js';
import { rowsFor } from './rewrite.js';
import { type Child, type Subtree, TreeView } from './view.js';

export { DigestChanges } from './changes.js';

/** Bounds the memory of an update, and how long it holds the event loop. */
const CHANGES_PER_BATCH = 4096;
const PAGES_CLEARED_PER_BATCH = 1000;

/**
 * A set of message CIDs with the hashes of spec/digest.md. Nothing is kept in memory between calls. It owns the keys
 * that start with `<keyPrefix>#`, and its lock is its own, so a prefix has one such object at a time.
 *
 * A prefix is a string of 0 to 256 bits, and `''` is the root. Callers check those that come from outside.
 */
export class DigestTree {
  readonly #store: Store;
  readonly #clock: Clock;
  readonly #rows: PageRows;
  readonly #lock = new ReadWriteLock();

  constructor(store: Store, keyPrefix: string, clock: Clock = systemClock) {
    this.#store = store;
    this.#clock = clock;
    this.#rows = new PageRows(store, keyPrefix);
  }

  /**
   * Applies changes. Readers see all of them or none. A crash or a failed write may leave a valid tree with only some,
   * but then without `extraRows`: applying the same changes again completes it.
   */
  update(changes: DigestChanges, extraRows: Batch): Promise<void> {
    const lastRows = [...extraRows];
    return this.#lock.exclusive(async () => {
      let pageRows: Batch | undefined;
      for (const slice of changes.slices(CHANGES_PER_BATCH)) {
        if (pageRows) {
          await this.#store.write(pageRows);
          // Yield to the event loop: a store in memory answers without ever leaving the microtask queue.
          await new Promise<void>((resolve) => this.#clock.after(0, resolve));
        }
        pageRows = await rowsFor(this.#rows, slice);
      }
      await this.#store.write([...(pageRows ?? []), ...lastRows]);
    });
  }

  subtree(prefix: string): Promise<Subtree> {
    return this.read((view) => view.subtree(prefix));
  }

  /** The subtrees `bits` levels below `prefix` that are not empty, in key order. */
  children(prefix: string, bits: number): Promise<Child[]> {
    return this.read((view) => view.children(prefix, bits));
  }

  /** The first `limit` CIDs under `prefix`, in key order. */
  leaves(prefix: string, limit: number): Promise<string[]> {
    return this.read((view) => view.leaves(prefix, limit));
  }

  /** Runs several reads on one state. Updates wait for it, so `action` must not wait for a peer, nor call this tree. */
  read<T>(action: (view: TreeView) => Promise<T>): Promise<T> {
    return this.#lock.shared(() => action(new TreeView(this.#rows)));
  }

  /** Deletes the tree. The root's row sorts first, so the tree reads as empty from the first batch on. */
  clear(): Promise<void> {
    return this.#lock.exclusive(async () => {
      const prefix = this.#rows.key('');
      for await (const rows of pagesUnder(this.#store, prefix, '', PAGES_CLEARED_PER_BATCH)) {
        await this.#store.write(rows.map(([key]) => [prefix + key, undefined]));
      }
    });
  }
}
