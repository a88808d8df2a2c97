/** All that a relay stores. Only the process that leads writes, but for orders; every process reads. */
import { JsonTable } from '../../store/table.js';
import { type Account } from './account.js';
import { dueKey } from '../due-queue.js';
import { sortable } from '../store.js';

export const WINDOW = new JsonTable<Bounds>('relay/window');
export const ACCOUNTS = new JsonTable<Account>('relay/account/');
export const HOSTS = new JsonTable<HostRow>('relay/host/');
/** Holds `Order`s: see orders.ts. */
export const ORDER_PREFIX = 'relay/order/';
export const REPAIRS = 'relay/chore/';
export const ENTRIES = new JsonTable<Entry>('relay/entry/');

/** A frame as it is sent. Erasing an account removes its frames, and leaves their entries. */
export const frameKey = (seq: number): string => `relay/frame/${sortable(seq)}`;
/** Its value is the time. */
export const repairKey = (dueMs: number, did: string): string => dueKey(REPAIRS, dueMs, did);
/** A DID follows, for each active account with a record in the collection. */
export const collectionPrefix = (nsid: string): string => `relay/collection/${nsid}/`;

/** The rollback window has every sequence number after `dropped`, up to `last`. */
export interface Bounds {
  readonly dropped: number;
  readonly last: number;
  readonly bytes: number;
}

export const boundsIn = (row: string | undefined): Bounds => WINDOW.decode(row) ?? { dropped: 0, last: 0, bytes: 0 };

export interface Entry {
  readonly time: number;
  readonly bytes: number;
  /** Only where the frame carries some of this account's repository. */
  readonly did?: string;
  /** The account's frame of that kind before this one. */
  readonly previous?: number;
}

export interface HostRow {
  readonly url: string;
  /** Came by `requestCrawl`, and so is followed without being named at each start. */
  readonly crawled?: boolean;
  readonly banned?: boolean;
  readonly accountLimit?: number;
  readonly accounts: number;
  /** Invariant: what every event up to this one has changed is stored with it or before it. */
  readonly cursor?: number;
  /** How often its sequence has started again. */
  readonly epoch: number;
  readonly state: 'active' | 'idle' | 'offline' | 'throttled';
  /** Its list of accounts is still to be compared with ours. */
  readonly toList?: 'first' | 'afterGap';
}

/** What `listHosts` calls a hostname. A host cannot come twice, or dodge a ban, by another scheme or a final dot. */
export const hostNameOf = (service: string): string => service.replace(/^https?:\/\//, '').replace(/\.(?=$|[:/])/, '');
