import { quote, ReplicaError } from '../../base/error.js';
import { providersOf } from '../../link/delegations.js';
import type { Tenant } from '../../replica/index.js';

/** The tenant's endpoints. Throws if it has none, or they cannot be found out right now. */
export async function ownEndpoints(tenant: Tenant): Promise<string[]> {
  const endpoints = await providersOf(tenant, { refresh: true });
  if (endpoints?.length) return endpoints;
  if (endpoints) throw new ReplicaError('NoEndpoints', `${quote(tenant.did)} names no provider: give a URL.`);
  const cause = `${quote(tenant.did)} cannot be resolved right now, so its providers are not known.`;
  throw new ReplicaError('DidUnavailable', cause, { transient: true });
}
