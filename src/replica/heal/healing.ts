import type { Services } from '../services.js';
import type { Tenant } from '../tenant.js';

/** What healing needs of a host. */
export interface Tenants {
  readonly services: Services;
  tenant(did: string): Promise<Tenant>;
}

export interface Healing {
  readonly host: Tenants;
  /** Aborts when the host closes. */
  readonly signal: AbortSignal;
}
