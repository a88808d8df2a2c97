import type { Operation } from '../../message/types.js';
import type { MessageId } from '../../rules/fold/facts.js';
import { type Place, timeOf } from '../../rules/fold/place.js';
import type { Batch, Value } from '../../store/port.js';
import { Draft } from './draft.js';
import { FactCache } from '../fold/fact-cache.js';
import { type Footprint, footprintOf, NO_FOOTPRINT } from './footprint.js';
import type { Header } from './header.js';
import { Held } from './stored-message.js';
import { idKey, sortable, Table } from './layout.js';
import type { Rows } from './rows.js';

/** Topic tag to the key from which its dependants must still be judged again. */
export type Sweeps = ReadonlyMap<string, string>;

/** A message that may have changed, and what the store has for it. */
export interface Touched {
  readonly held: Held;
  /** `undefined` for a message that is new in this transaction. */
  readonly row: string | undefined;
  readonly before: Footprint;
  forgotten?: true;
}

/** One atomic change to a tenant, built in memory. Dropping it undoes it. */
export class Transaction {
  readonly header: Header;
  readonly draft: Draft;
  readonly facts: FactCache;
  readonly sweeps: Map<string, string>;
  readonly touched = new Map<MessageId, Touched>();
  /** Messages that are not loaded yet, but whose record or protocol changed. */
  readonly stale = new Set<MessageId>();
  /** Rows outside the tenant's prefix. */
  readonly storeRows: (readonly [string, Value | undefined])[] = [];
  /** Messages that were valid, and have been judged void since this was last cleared. */
  readonly voided = new Set<MessageId>();
  /** Messages that the tenant's other replicas must be sent again: their arrival is earlier now, or they are contested. */
  readonly resend = new Set<MessageId>();
  readonly releasedBlobs = new Set<string>();
  readonly #sweepsBefore: Sweeps;
  readonly #added = new Map<string, MessageId>();

  constructor(
    readonly rows: Rows,
    committed: { header: Header; sweeps: Sweeps },
    readonly now: number,
    /** On a device, the DID that signs repudiations. */
    readonly screener?: string,
  ) {
    this.header = { ...committed.header };
    this.draft = new Draft(rows);
    this.facts = new FactCache(this.header.did, rows, this.draft);
    this.sweeps = new Map(committed.sweeps);
    this.#sweepsBefore = committed.sweeps;
  }

  /** Stores a new message, outside the fold. */
  add(message: Operation, via: string | undefined): Held {
    const id = this.header.nextId++;
    const initial = (message.type === 'RecordsWrite' && message.initial) || undefined;
    const state = { cid: message.cid, initial, status: 'parked', via } as const;
    const held = new Held(id, state, JSON.stringify(message.json), undefined, message);
    this.facts.keep(id, held);
    this.#added.set(message.cid, id);
    this.touched.set(id, { held, row: undefined, before: NO_FOOTPRINT });
    this.draft.set(Table.cid + idKey(message.cid), sortable(id));
    return held;
  }

  async idsOf(cids: readonly string[]): Promise<(MessageId | undefined)[]> {
    const committed = await this.rows.idsOf(cids);
    const ids = cids.map((cid, at) => this.#added.get(cid) ?? committed[at]);
    return ids.map((id) => (id !== undefined && this.touched.get(id)?.forgotten ? undefined : id));
  }

  /** Call before changing a held message. */
  touch(held: Held): Touched {
    let touched = this.touched.get(held.id);
    if (!touched)
      this.touched.set(held.id, (touched = { held, row: held.encode(), before: footprintOf(held, this.header.did) }));
    return touched;
  }

  /** Asks for the topic's dependants after `from` to be judged again. */
  sweep(tag: string, from: Place): void {
    if (from >= this.header.frontier) return;
    const cursor = timeOf(from);
    const pending = this.sweeps.get(tag);
    if (pending === undefined || cursor < pending) this.sweeps.set(tag, cursor);
  }

  get isEmpty(): boolean {
    return this.touched.size === 0 && this.draft.isEmpty && this.#sweepsBefore.size === 0;
  }

  /** All rows, once the changes have been published. */
  batch(): Batch {
    this.facts.flush(this.draft);
    for (const tag of this.#sweepsBefore.keys()) {
      if (!this.sweeps.has(tag)) this.draft.set(Table.sweep + tag, undefined);
    }
    for (const [tag, cursor] of this.sweeps) {
      if (this.#sweepsBefore.get(tag) !== cursor) this.draft.set(Table.sweep + tag, cursor);
    }
    this.draft.set(Table.header, JSON.stringify(this.header));
    return [...this.draft.batch(), ...this.storeRows];
  }
}
