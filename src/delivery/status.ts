/** What `status` says of delivery. */
import { timestampOf } from '../message/timestamp.js';
import type { Tenant } from '../replica/index.js';
import { NOTICES, readOutbox } from './outbox/state.js';
import { type ContextTrouble, TROUBLES } from './anti-entropy/troubles.js';

const MAX_LISTED = 100;

export interface DeliveryStatus {
  /** The providers that have yet to get some of the tenant's records, and the members whose DIDs do not resolve. */
  readonly outbox: readonly {
    readonly to: string;
    readonly since: string;
    /** How many log entries have yet to be examined for this destination. */
    readonly behind: number;
    readonly attempts: number;
    readonly code?: string;
    readonly cause?: string;
  }[];
  /** The accepted contexts that are not known to equal the owner's. */
  readonly contexts: readonly ContextTrouble[];
}

export async function deliveryStatusOf(tenant: Tenant): Promise<DeliveryStatus> {
  const { debts } = await readOutbox(tenant.rows);
  const outbox = debts
    .filter(([to]) => to !== NOTICES.name)
    .map(([to, { from, since, attempts, code, cause }]) => ({
      to,
      since: timestampOf(since),
      behind: tenant.log.position - from,
      attempts,
      ...(code !== undefined && { code, cause }),
    }));
  const troubles = await TROUBLES.scan(tenant.rows, { limit: MAX_LISTED });
  return { outbox, contexts: troubles.map(([, trouble]) => trouble) };
}
