import { isWithdrawn, type SyncGrant, syncGrantsOf } from '../../link/delegations.js';
import type { Tenant } from '../../replica/index.js';

export interface DelegationOptions {
  /** The providers' URLs. To renew or revoke, their DIDs work too. By default all of the tenant's providers. */
  readonly providers?: readonly string[];
  /** The protocol to delegate. By default the whole tenant is delegated, and all delegations are renewed or revoked. */
  readonly protocol?: string;
  /** When the delegation ends. By default in a year. */
  readonly expires?: Date;
}

/** What one provider may sync for the tenant. */
export interface SyncDelegation {
  /** The provider's DID. */
  readonly provider: string;
  readonly endpoint: string;
  /** The delegated protocol. Absent if the whole tenant is delegated. */
  readonly protocol?: string;
  readonly state: 'active' | 'expired' | 'revoked';
  /** When it ends. Absent once it is revoked. */
  readonly expires?: Date;
  /** The ids of its grants that are not revoked. */
  readonly grantIds: readonly string[];
}

export interface DelegationResult {
  readonly delegations: readonly SyncDelegation[];
  /** The providers that could not be reached. Call again, or they learn of the change when they next sync. */
  readonly failed: readonly { readonly endpoint: string; readonly code: string; readonly cause: string }[];
}

/** Lists the delegations: the `Messages` grants that name an endpoint. Other such grants are the app's own. */
export async function delegationsIn(tenant: Tenant): Promise<SyncDelegation[]> {
  const groups = new Map<string, { last: SyncGrant; endpoint: string; standing: SyncGrant[] }>();
  for (const grant of await syncGrantsOf(tenant)) {
    const { grantee, protocol, endpoint } = grant;
    const key = JSON.stringify([grantee, protocol]);
    const standing = [...(groups.get(key)?.standing ?? []), ...(isWithdrawn(grant) ? [] : [grant])];
    if (endpoint !== undefined) groups.set(key, { last: grant, endpoint, standing });
  }

  return [...groups.values()].map(({ last: { grantee: provider, protocol }, endpoint, standing }) => {
    const endOf = (method: string): number =>
      Math.max(...standing.filter((grant) => grant.method === method).map(({ expiresMs }) => expiresMs));
    const endMs = Math.min(endOf('Sync'), endOf('Read'));
    const named = { provider, endpoint, ...(protocol !== undefined && { protocol }) };
    const grantIds = standing.map(({ id }) => id);
    if (endMs === -Infinity) return { ...named, state: 'revoked', grantIds };
    const state = tenant.services.clock.now() < endMs ? 'active' : 'expired';
    return { ...named, state, expires: new Date(endMs), grantIds };
  });
}
