/** The links that this process has open, by tenant. */
import { uuidV4 } from '../base/clock.js';
import type { Tenant } from '../replica/index.js';
import type { Link } from './interface.js';
import { linkIdOf, type LinkRecord, linkRecordsOf } from './ledger.js';

interface Running {
  /** All links of a tenant have one name at a remote, so that none is sent what another has pushed. */
  name?: string;
  readonly links: Set<Link>;
}

const running = new WeakMap<Tenant, Running>();

export function runningFor(tenant: Tenant): Running {
  const entry = running.get(tenant) ?? { links: new Set() };
  running.set(tenant, entry);
  return entry;
}

export const nameAtRemotes = (tenant: Tenant): string =>
  (runningFor(tenant).name ??= uuidV4(tenant.services.random).slice(-12));

/** All of a tenant's links. One that is open in this process knows more than its row does. */
export async function linksOf(tenant: Tenant): Promise<(LinkRecord & { readonly connected: boolean })[]> {
  const stored = (await linkRecordsOf(tenant)).map((link) => ({ ...link, connected: false }));
  const open = [...runningFor(tenant).links].map(({ status }) => status);
  return [...new Map([...stored, ...open].map((link) => [linkIdOf(link.remoteEndpoint, link.scope), link])).values()];
}
