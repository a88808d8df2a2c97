/** What is wrong in one tenant, message by message. */
import { explainWithLinks } from '../../api/status.js';
import { deliveryStatusOf } from '../../delivery/status.js';
import { linksOf } from '../../link/running.js';
import { refusedMessages, Table, type Tenant, trailingNumber } from '../../replica/index.js';
import type { MessageView, TenantDetail } from './page/views.js';
import { summaryOf } from './summary.js';

/** The limit on examples of each kind, since explaining one occupies the tenant's writer. */
const MAX_EXAMPLES = 10;
/** Most of an attic is merely superseded, so only its latest entries are searched for void ones. */
const SEARCHED_ATTIC_ENTRIES = 200;

export async function detailOf(tenant: Tenant, state: string, asked: string | undefined): Promise<TenantDetail> {
  const [summary, links, { contexts }, refused, ...lists] = await Promise.all([
    summaryOf(tenant, state),
    linksOf(tenant),
    deliveryStatusOf(tenant),
    refusedMessages(tenant.rows),
    latest(tenant, Table.blocked, MAX_EXAMPLES),
    latest(tenant, Table.wanted, MAX_EXAMPLES),
    latest(tenant, Table.attic, SEARCHED_ATTIC_ENTRIES),
  ]);
  const unclosed = links.flatMap(({ closureFailures = [] }) => closureFailures.map(({ root }) => root));
  const cids = new Set([...lists, unclosed].flatMap((list) => list.slice(0, MAX_EXAMPLES)));
  const problems: MessageView[] = [];
  for (const cid of cids) problems.push(await explainWithLinks(tenant, cid, links));
  for (const { cid, code, cause } of refused.slice(0, MAX_EXAMPLES)) {
    problems.push({ id: cid, state: 'refused', code, cause });
  }
  const explained = asked ? await explainWithLinks(tenant, asked, links) : undefined;
  return { ...summary, problems, contexts, explained };
}

/** The CIDs of those among a list's last entries that are not valid, or lack their data. */
async function latest({ rows }: Tenant, list: string, limit: number): Promise<string[]> {
  const keys = await rows.scan(list, { limit, reverse: true });
  const storedMessages = await rows.messages(keys.map(([key]) => trailingNumber(key)));
  return storedMessages.flatMap((stored) => (stored && (list !== Table.attic || !stored.valid) ? stored.cid : []));
}
