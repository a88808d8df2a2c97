import { quote, ReplicaError } from '../../base/error.js';
import type { TenantLimits } from './limits.js';
import { checkTenant } from '../options.js';
import type { PartContext } from '../part.js';
import { type Usage, usageOf } from './quotas.js';
import type { TenantEntry, TenantRegistry, TenantState } from './registry.js';

/** Changes to a tenant's limits. `null` resets one to the provider's. */
export type LimitChanges = { readonly [Name in keyof TenantLimits]?: number | null };

/** The operator's control of who is hosted. Each decision is durable, and all processes on the store follow it. */
export interface TenantAdmin {
  /** Hosts a DID, also one that was suspended or removed. */
  add(did: string, limits?: LimitChanges): Promise<TenantEntry>;
  /** Changes a tenant's limits, and not its state. */
  limit(did: string, limits: LimitChanges): Promise<TenantEntry>;
  /** Refuses every request for the tenant, and ends its subscriptions. Its data stays. */
  suspend(did: string): Promise<TenantEntry>;
  /** Stops hosting the tenant. With `erase`, its data is deleted. */
  remove(did: string, options?: { erase?: boolean }): Promise<TenantEntry>;
  /** The tenant's entry, with the limits in force and its usage. */
  show(did: string): Promise<TenantEntry & { readonly usage: Usage & { readonly atticBytes: number } }>;
  list(): AsyncIterable<TenantEntry>;
}

type Change = Parameters<TenantRegistry['decide']>[1];

export function tenantAdmin({ host, tenants, identity, log }: PartContext): TenantAdmin {
  const known = async (did: string): Promise<TenantEntry> => {
    checkTenant(did);
    const entry = await tenants.entryOf(did);
    if (entry) return entry;
    // Its data may be here though this process was not started for it.
    if ((await host.tenant(did)).header.position > 0) return { did, state: 'removed' };
    throw new ReplicaError('TenantUnknown', `${quote(did)} is not a tenant here.`, { status: 404 });
  };
  const decide = async (did: string, change: Change, undecided?: TenantState): Promise<TenantEntry> => {
    const entry = await tenants.decide(did, change, undecided);
    log.info({ tenantDid: did, state: entry.state, limits: entry.limits }, 'tenant changed');
    return entry;
  };

  return {
    async add(did, limits) {
      checkTenant(did);
      if (did === identity.did) throw ownIdentity(did);
      return decide(did, { state: 'active', limits });
    },
    limit: async (did, limits) => decide(did, { limits }, (await known(did)).state),
    suspend: (did) => known(did).then(() => decide(did, { state: 'suspended' })),
    async remove(did, { erase = false } = {}) {
      await known(did);
      const entry = await decide(did, { state: 'removed' });
      if (!erase) return entry;
      await host.erase(did);
      log.info({ tenantDid: did }, 'tenant erased');
      return entry;
    },
    async show(did) {
      const entry = await known(did);
      const tenant = await host.tenant(did);
      const usage = { ...usageOf(tenant), atticBytes: tenant.header.atticBytes };
      return { ...entry, limits: await tenants.limitsOf(did), usage };
    },
    list: () => tenants.list(),
  };
}

export function ownIdentity(did: string): ReplicaError {
  const cause = `${quote(did)} is both the provider and a tenant: a provider must hold no tenant's key.`;
  return new ReplicaError('IdentityIsTenant', cause, { status: 400 });
}
