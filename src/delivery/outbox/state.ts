/** What is stored of an owner's outbox. The log holds the messages, so this is only places in it. */
import { Table } from '../../replica/storage/layout.js';
import type { Rows } from '../../replica/storage/rows.js';

export const OUTBOX_KEY = 'delivery/outbox';

/** The creditor that stands for everyone who is owed a notice. Others are endpoints, or DIDs that did not resolve. */
export const NOTICES = 'notices';

export interface Debt {
  /** The creditor has had all up to this position. */
  from: number;
  readonly since: number;
  /** When it last took a page, if it has. */
  progressed?: number;
  attempts: number;
  code?: string;
  cause?: string;
}

export interface OutboxState {
  /** Everyone without a debt has had all up to here. */
  readonly sent: number;
  readonly debts: readonly (readonly [creditor: string, debt: Debt])[];
}

export async function readOutbox(rows: Rows): Promise<OutboxState> {
  const [row] = await rows.get([Table.extension + OUTBOX_KEY]);
  return row === undefined ? { sent: 0, debts: [] } : (JSON.parse(row) as OutboxState);
}
