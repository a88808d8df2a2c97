/** The lists of what a tenant has refused, cannot judge yet, or holds without serving. */
import { JsonTable } from '../../store/table.js';
import type { StoredMessage } from '../storage/stored-message.js';
import type { Receipt } from './incoming.js';
import { sortable, Table } from '../storage/layout.js';
import type { Rows } from '../storage/rows.js';
import type { Transaction } from '../storage/transaction.js';

const MAX_LISTED_REFUSALS = 1_000;
const REFUSED = new JsonTable<RefusedMessage>(Table.refused);

export interface Problem {
  readonly cid: string | undefined;
  readonly code: string;
  readonly cause: string;
}

/** Reports a problem that `check` has found. */
export type Complain = (code: string, cause: string, cid?: string) => void;

export interface RefusedMessage extends Problem {
  readonly time: number;
}

/** Lists a refused message, in a ring that the oldest drop out of. */
export function noteRefusal(txn: Transaction, receipt: Receipt): Receipt {
  const { cid, outcome, refusal } = receipt;
  if (outcome !== 'refused' || !refusal) return receipt;
  const entry: RefusedMessage = { cid, code: refusal.code, cause: refusal.cause, time: txn.now };
  txn.draft.set(...REFUSED.row(sortable(txn.header.refused++ % MAX_LISTED_REFUSALS), entry));
  return receipt;
}

/** The latest first, each message once. */
export async function refusedMessages(rows: Rows): Promise<RefusedMessage[]> {
  const ring = await REFUSED.scan(rows, { limit: MAX_LISTED_REFUSALS });
  const entries = ring.map(([, entry]) => entry).sort((a, b) => a.time - b.time);
  return [...new Map(entries.map((entry) => [entry.cid ?? entry, entry])).values()].reverse();
}

/** The first few of the messages that await a key, or their data. */
export async function firstProblems(rows: Rows, list: 'blocked' | 'wanted', limit: number): Promise<Problem[]> {
  for await (const page of rows.listed(Table[list])) return page.slice(0, limit).map(problemOf);
  return [];
}

const DATA_MISSING = { code: 'DataMissing', cause: 'The write is valid, but its data has not arrived.' };

function problemOf({ cid, state }: StoredMessage): Problem {
  const { code, cause } = state.refusal ?? DATA_MISSING;
  return { cid, code, cause };
}
