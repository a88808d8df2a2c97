/**
 * Lists the writes whose data is withheld. Digests do not cover data, so the ends of a link compare these lists too.
 */
import type { ScopeView } from '../../closure/scope-view.js';
import { Table } from '../../replica/storage/layout.js';
import { digestOfCids } from './protocol.js';

/** The CIDs of the live writes in the scope whose data is withheld, sorted. */
export async function withheldIn(view: ScopeView): Promise<string[]> {
  const cids: string[] = [];
  for await (const page of view.tenant.rows.listed(Table.withheld)) {
    cids.push(...(await view.covered(page)).map(({ cid }) => cid));
  }
  return cids.sort();
}

export const digestOfWithheld = (cids: readonly string[]): string | undefined =>
  cids.length === 0 ? undefined : digestOfCids(cids);
