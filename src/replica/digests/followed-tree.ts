import { Queue } from '../../base/queue.js';
import { DigestChanges, type DigestTree } from '../../digest/tree.js';
import { OptimisticLock } from '../../store/cluster/optimistic-lock.js';
import { type Log, ProgressGapError } from '../log/log.js';
import type { LogEntry } from '../log/entry.js';
import { Notes } from './notes.js';
import { SharedTree } from './shared-tree.js';
import type { TenantCore } from '../storage/writer.js';

export interface DigestEdit {
  add(cid: string): void;
  remove(cid: string): void;
  readonly notes: Notes;
}

/** Which served messages a digest covers. Those that leave the served set leave every digest by themselves. */
export interface DigestFilter {
  readonly id: string;
  /** Adds what these entries bring into the digest. `rebuild` says that it cannot tell, and must start again. */
  follow(entries: readonly LogEntry[], edit: DigestEdit): Promise<'rebuild' | undefined> | undefined;
  /** Adds all that it covers now, and yields after each page of that. */
  seed(edit: DigestEdit): AsyncIterable<unknown>;
  /** Whether seeding is quicker than replaying the whole log. */
  readonly indexed?: boolean;
}

export interface Digest {
  readonly tree: DigestTree;
  /** The tree holds the log's changes up to here. */
  readonly position: number;
}

const LOG_PAGE_ENTRIES = 1_000;
const MAX_UNSAVED_CHANGES = 250_000;
const MAX_UNSAVED_NOTES = 20_000;
const HALF_BUILT = '';

/** Keeps a `FollowedTree` alive while its tree is in use, so that no second one opens the same rows. */
const owners = new WeakMap<DigestTree, FollowedTree>();

/** A stored digest that follows the log when someone asks for it, so ingest pays nothing. */
export class FollowedTree {
  readonly #tree: DigestTree;
  readonly #edit: DigestEdit;
  readonly #lock: OptimisticLock;
  readonly #serial = new Queue();
  #changes = new DigestChanges();
  /** The log positions that the tree covers with the unsaved changes, and without them. */
  #position: number | undefined;
  #saved: number | undefined;

  constructor(
    private readonly tenant: TenantCore,
    private readonly log: Log,
    private readonly filter: DigestFilter,
    private readonly bucket: string,
  ) {
    const { rows, erasureGuard, services } = tenant;
    this.#lock = new OptimisticLock(services.cluster, erasureGuard, rows.prefix + bucket, () => this.#forgetUnsaved());
    this.#tree = new SharedTree(rows.store, `${rows.prefix}${bucket}/`, services.clock, this.#lock);
    owners.set(this.#tree, this);
    this.#edit = {
      add: (cid) => this.#changes.add(cid),
      remove: (cid) => this.#changes.remove(cid),
      notes: new Notes(tenant.rows, `${bucket}#`),
    };
  }

  current(): Promise<Digest> {
    return this.inspect(async () => ({ tree: this.#tree, position: await this.#save() }));
  }

  /** Catches up in memory, and runs `look` while nothing else changes the notes. */
  inspect<T>(look: (edit: DigestEdit) => T | Promise<T>): Promise<T> {
    return this.#exclusively(async () => {
      await this.#catchUp();
      return look(this.#edit);
    });
  }

  rebuild(): Promise<void> {
    return this.#exclusively(() => this.#rebuild());
  }

  drop(): Promise<void> {
    return this.#exclusively(async () => {
      await this.#clear();
      await this.#lock.write([[this.#positionKey, undefined]]);
    });
  }

  /** The tree as it is stored, and up to where it has followed the log, unless it is yet to be built. */
  async stored(): Promise<Digest | undefined> {
    const [row] = await this.tenant.rows.store.get([this.#positionKey]);
    return row === undefined || row === HALF_BUILT ? undefined : { tree: this.#tree, position: Number(row) };
  }

  idle(): Promise<void> {
    return this.#serial.onIdle();
  }

  get #positionKey(): string {
    return `${this.tenant.rows.prefix}${this.bucket}@`;
  }

  #exclusively<T>(task: () => Promise<T>): Promise<T> {
    return this.#serial.run(async () => {
      try {
        return await this.#lock.run(task);
      } catch (error) {
        this.#forgetUnsaved();
        throw error;
      }
    });
  }

  #forgetUnsaved(): void {
    this.#position = this.#saved = undefined;
    this.#changes = new DigestChanges();
    this.#edit.notes.reset();
  }

  async #catchUp(): Promise<void> {
    const { rows, writer } = this.tenant;
    const { log } = this;
    // Another process may have saved more than we have heard of.
    await writer.refresh();
    if (this.#position === undefined) {
      const [row] = await rows.store.get([this.#positionKey]);
      if (row === HALF_BUILT || (row === undefined && this.filter.indexed)) await this.#rebuild();
      else this.#position = this.#saved = Number(row ?? 0);
    }

    const end = log.position;
    for (let position = this.#position ?? 0; position < end; position = this.#position ?? 0) {
      const entries = await log.read(position, Math.min(LOG_PAGE_ENTRIES, end - position)).catch((error: unknown) => {
        if (error instanceof ProgressGapError) return undefined;
        throw error;
      });
      if (!entries || (await this.#follow(entries)) === 'rebuild') await this.#rebuild();
      else this.#position = position + entries.length;
      if (this.#isFull) await this.#save();
    }
  }

  /** Applies log entries in memory. Of several changes to one message, only the last counts. */
  #follow(entries: readonly LogEntry[]): ReturnType<DigestFilter['follow']> {
    const leftAt = new Map<string, number>();
    for (const { cid, digest, position } of entries) {
      if (digest >= 0) continue;
      leftAt.set(cid, position);
      this.#changes.remove(cid);
    }
    const lasting = entries.filter(({ cid, position }) => position >= (leftAt.get(cid) ?? 0));
    return this.filter.follow(lasting, this.#edit);
  }

  /** Builds the digest anew. Writes may go on meanwhile: replaying the log from where this began covers them. */
  async #rebuild(): Promise<void> {
    await this.tenant.writer.refresh();
    const { position } = this.log;
    await this.#clear();
    const pages = this.filter.seed(this.#edit)[Symbol.asyncIterator]();
    while (!(await pages.next()).done) if (this.#isFull) await this.#write(HALF_BUILT);
    this.#position = position;
    await this.#save();
  }

  async #clear(): Promise<void> {
    const { rows } = this.tenant;
    this.#forgetUnsaved();
    await this.#lock.write([[this.#positionKey, HALF_BUILT]]);
    await this.#tree.clear();
    const notes = `${this.bucket}#`;
    for await (const page of rows.pages(notes, '', MAX_UNSAVED_NOTES)) {
      await this.#lock.write(page.map(([key]) => [rows.prefix + notes + key, undefined]));
    }
  }

  get #isFull(): boolean {
    return this.#changes.size >= MAX_UNSAVED_CHANGES || this.#edit.notes.unsaved >= MAX_UNSAVED_NOTES;
  }

  async #save(): Promise<number> {
    const position = this.#position ?? 0;
    const hasChanges = this.#changes.size > 0 || this.#edit.notes.unsaved > 0;
    if (position !== this.#saved || hasChanges) await this.#write(String(position));
    return (this.#saved = position);
  }

  async #write(position: string): Promise<void> {
    await this.#tree.update(this.#changes, [...this.#edit.notes.batch(), [this.#positionKey, position]]);
    this.#changes = new DigestChanges();
    this.#edit.notes.reset();
  }
}
