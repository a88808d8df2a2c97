import { slices } from '../base/lists.js';
import type { StoredMessage } from '../replica/storage/stored-message.js';
import type { Tenant } from '../replica/tenant.js';

const PAGE_MESSAGES = 250;

/** The stored message for each CID, in their order, a page at a time. */
export async function* storedPages(
  { rows }: Tenant,
  cids: readonly string[],
): AsyncGenerator<(StoredMessage | undefined)[]> {
  for (const page of slices(cids, PAGE_MESSAGES)) yield await rows.messagesByCid(page);
}
