import { quote, ReplicaError } from '../base/error.js';
import { methodOf } from '../identity/did.js';
import type { PortableDid, Signer } from '../identity/types.js';
import { parseUrl } from '../net/url.js';

/** What a provider does, wherever it listens. */
export interface ServiceOptions {
  /** The DIDs to host, beside those of the registry. By default, those that the location holds. */
  readonly tenants?: readonly string[];
  /** Hosts anyone who is not suspended or removed. */
  readonly open?: boolean;
  /** The provider's own DID and key. By default one is made, and kept with the data. */
  readonly identity?: PortableDid | Signer;
  /** Where others reach the provider, as its tenants' DID documents name it. By default, where it listens. */
  readonly publicUrl?: string;
  /** Lets a DID document name a private, loopback or link-local address. */
  readonly allowPrivate?: boolean;
  /** Where the log goes, as one JSON object a line. By default nowhere. */
  readonly log?: { write(line: string): unknown };
  /** By default `info`. */
  readonly logLevel?: 'debug' | 'info' | 'warn' | 'error' | 'silent';
  /** Told of the provider's own trouble, such as a full disk. By default it goes to the log, or else the console. */
  readonly onError?: (error: unknown) => void;
}

export function checkServiceOptions({ tenants = [], publicUrl }: ServiceOptions): void {
  if (!Array.isArray(tenants)) throw new ReplicaError('TenantInvalid', 'The tenants must be a list of DIDs.');
  for (const did of tenants as unknown[]) checkTenant(did);
  if (publicUrl !== undefined) parseUrl(publicUrl);
}

export function checkTenant(did: unknown): asserts did is string {
  if (typeof did === 'string' && methodOf(did)) return;
  throw new ReplicaError('TenantInvalid', `The tenant ${quote(String(did))} is not a DID.`, { status: 400 });
}
