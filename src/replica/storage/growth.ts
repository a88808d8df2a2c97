/** The rows that say how far a tenant has got, and the notice by which processes announce that its log has grown. */
import type { Notice } from '../../store/port.js';
import { LOCKS } from '../../store/cluster/optimistic-lock.js';
import { Table, tenantPrefix } from './layout.js';
import { erasureKey } from './erasure.js';
import type { Rows } from './rows.js';
import type { Reevaluations } from './transaction.js';

export const GROWN = 'grown';
export const grownNotice = (did: string, position: number): Notice => ({ topic: GROWN, text: `${position} ${did}` });

export function parseGrown(text: string): { position: number; did: string } {
  const space = text.indexOf(' ');
  return { position: Number(text.slice(0, space)), did: text.slice(space + 1) };
}

/** These rows are read together, so they are of one moment. */
export const standingKeys = (did: string): [header: string, lockRow: string, erasure: string] => [
  tenantPrefix(did) + Table.header,
  LOCKS + tenantPrefix(did),
  erasureKey(did),
];

export async function reevaluationsOf(rows: Rows): Promise<Reevaluations> {
  const reevaluations = new Map<string, string>();
  for await (const page of rows.pages(Table.reevaluation))
    for (const [tag, cursor] of page) reevaluations.set(tag, cursor);
  return reevaluations;
}
