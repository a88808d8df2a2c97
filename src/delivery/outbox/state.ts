/** The stored state of an owner's outbox. It is only log positions, since the log holds the messages. */
import type { Rows } from '../../replica/index.js';
import { ExtensionTable } from '../../store/table.js';
import { Extension } from '../../store/tables.js';

export const OUTBOX = new ExtensionTable<OutboxState>(Extension.outbox);

/** Whom an outbox keeps a backlog for. */
export type Destination =
  | { readonly kind: 'provider'; readonly name: string }
  /** A member whose DID does not resolve, or whose provider cannot take their part yet. */
  | { readonly kind: 'member'; readonly name: string }
  /** Everyone who is to be told of changes that were not pushed. */
  | { readonly kind: 'notices'; readonly name: 'notices' };

export const NOTICES: Destination = { kind: 'notices', name: 'notices' };
export const provider = (endpoint: string): Destination => ({ kind: 'provider', name: endpoint });
export const member = (did: string): Destination => ({ kind: 'member', name: did });

/** The destination with this stored name. No endpoint is a DID, and neither is `notices`. */
export const storedDestination = (name: string): Destination =>
  name === NOTICES.name ? NOTICES : (name.startsWith('did:') ? member : provider)(name);

export interface Backlog {
  /** The log position up to which the destination has got everything. */
  from: number;
  readonly since: number;
  /** When it last took a page, if it has. */
  progressed?: number;
  attempts: number;
  code?: string;
  cause?: string;
}

export interface OutboxState {
  /** The log position up to which every destination without a backlog has got everything. */
  readonly sent: number;
  readonly debts: readonly (readonly [name: string, backlog: Backlog])[];
}

export async function readOutbox(rows: Rows): Promise<OutboxState> {
  return (await OUTBOX.get(rows)) ?? { sent: 0, debts: [] };
}
