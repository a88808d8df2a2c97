/** The providers whose delegations the tenant has revoked. A device that picks its own links opens none to them. */
import type { Tenant } from '../replica/index.js';
import { isWithdrawn, syncGrantsOf } from './delegations.js';

/** Their endpoints, sorted. A delegation that has only expired is no sign of distrust, and does not count. */
export async function formerDelegatesOf(tenant: Tenant): Promise<string[]> {
  const grants = await syncGrantsOf(tenant);
  const kept = new Set(grants.filter((grant) => !isWithdrawn(grant)).map(({ endpoint }) => endpoint));
  const former = grants.flatMap(({ endpoint, isRevoked }) => (isRevoked && !kept.has(endpoint) && endpoint) || []);
  return [...new Set(former)].sort();
}

/** Resolves with the former delegates once they differ from `known`, or at once if `known` is undefined. */
export async function formerDelegatesOtherThan(
  tenant: Tenant,
  known: readonly string[] | undefined,
  signal: AbortSignal,
): Promise<string[]> {
  for (;;) {
    const { position } = tenant.log;
    const former = await formerDelegatesOf(tenant);
    if (former.join(' ') !== known?.join(' ')) return former;
    await tenant.log.grownPast(position, signal);
  }
}
