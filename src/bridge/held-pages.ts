import type { Held } from '../replica/held.js';
import type { Tenant } from '../replica/tenant.js';

const PAGE_MESSAGES = 250;

/** What is held under each CID, in their order, a page at a time. */
export async function* heldPages({ rows }: Tenant, cids: readonly string[]): AsyncGenerator<(Held | undefined)[]> {
  for (let at = 0; at < cids.length; at += PAGE_MESSAGES)
    yield await rows.heldByCid(cids.slice(at, at + PAGE_MESSAGES));
}
