/** Digests do not cover data, so the ends of a link also compare which writes have their data withheld. */
import type { ScopeView } from '../../closure/scope-view.js';
import { Table } from '../../replica/index.js';
import { digestOfCids } from './protocol.js';

/** The CIDs of the scope's writes in a table of those whose data is wanted or withheld. */
export async function listedIn(view: ScopeView, table: 'wanted' | 'withheld', max = Infinity): Promise<string[]> {
  const cids: string[] = [];
  for await (const page of view.tenant.rows.listed(Table[table])) {
    if (cids.push(...(await view.covered(page)).map(({ cid }) => cid)) >= max) break;
  }
  return cids.slice(0, max);
}

export const withheldIn = async (view: ScopeView): Promise<string[]> => (await listedIn(view, 'withheld')).sort();

export const digestOfWithheld = (cids: readonly string[]): string | undefined =>
  cids.length === 0 ? undefined : digestOfCids(cids);
