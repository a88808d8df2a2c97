import { optionInvalid, quote, ReplicaError } from '../base/error.js';
import { checkDeliverySettings, type DeliverySettings } from '../delivery/service.js';
import { methodOf } from '../identity/did.js';
import type { PortableDid, Signer } from '../identity/types.js';
import { endpointOf } from '../net/endpoint.js';
import { checkTokens } from '../net/token.node.js';
import { MAX_DID_CHARS } from '../wire/server/server.js';
import { Edge } from './http/edge.js';
import { type TenantLimits, withLimits } from './tenants/limits.js';
import { checkRegistration, type RegistrationSettings } from './registration/settings.js';
import { type SyncSettings, syncSettingsOf } from './peer-sync/settings.js';

const LOG_LEVELS = ['debug', 'info', 'warn', 'error', 'silent'] as const;
/** The largest value of a whole-number option: the longest that a timer can wait. */
const MAX_WHOLE_OPTION = 2 ** 31 - 1;

/** What a provider does, wherever it listens. */
export interface ServiceOptions {
  /** The DIDs to host, beside those of the registry. By default, those that the location holds. */
  readonly tenants?: readonly string[];
  /** Hosts anyone who is not suspended or removed. */
  readonly open?: boolean;
  /** Lets anyone sign a DID up, by agreeing to terms and a proof of work. */
  readonly registration?: RegistrationSettings;
  /** The provider's own DID and key. By default one is made, and kept with the data. */
  readonly identity?: PortableDid | Signer;
  /**
   * Where others reach the provider: it takes only calls that were made for one of these URLs. The first is the one that
   * its tenants' DID documents name. Without any, it takes calls to loopback and to this machine's own addresses.
   */
  readonly publicUrl?: string | readonly string[];
  /** Lets a DID document name a private, loopback or link-local address. */
  readonly allowPrivate?: boolean;
  /** Opens `/admin` and `/metrics` to whoever sends it as a bearer token. Without one they are closed. */
  readonly adminToken?: string;
  /** Opens only `/metrics`. */
  readonly metricsToken?: string;
  /** The limits of each tenant, unless the registry says otherwise. */
  readonly tenantLimits?: TenantLimits;
  /** The origins whose pages may call. By default all. */
  readonly corsOrigins?: readonly string[];
  /** The proxies whose `X-Forwarded-For`, `-Proto` and `-Host` count: addresses, ranges, `loopback` or `private`. */
  readonly trustedProxies?: readonly string[];
  /** How long `close` goes on serving while `/health` says 503, so that a load balancer notices. By default 0. */
  readonly drainDelayMs?: number;
  /** How long it then waits for work in flight. By default 2,000. */
  readonly drainMs?: number;
  /** How many links may have metrics of their own. By default 500. */
  readonly maxLinkSeries?: number;
  /** How delegated tenants are synced with their other providers. */
  readonly peerSync?: Partial<SyncSettings>;
  /** How records are delivered between tenants, or `false` for not at all. */
  readonly delivery?: DeliverySettings | false;
  /** Where the log goes, as one JSON object a line. By default nowhere. */
  readonly log?: { write(line: string): unknown };
  /** The lowest level that is logged. By default `info`. */
  readonly logLevel?: (typeof LOG_LEVELS)[number];
  /** Told of the provider's own trouble, such as a full disk. Without this and `log`, it goes to the console. */
  readonly onError?: (error: unknown) => void;
}

export function checkServiceOptions(options: ServiceOptions): void {
  const { tenants = [], logLevel = 'info' } = options;
  if (!Array.isArray(tenants)) throw new ReplicaError('TenantInvalid', 'The tenants must be a list of DIDs.');
  for (const did of tenants as unknown[]) checkTenant(did);
  publicUrlsOf(options);
  withLimits({}, options.tenantLimits);
  new Edge(options);
  syncSettingsOf(options.peerSync);
  checkRegistration(options);
  checkDeliverySettings(options.delivery || {});

  if (!LOG_LEVELS.includes(logLevel)) throw optionInvalid(`The log level must be one of ${LOG_LEVELS.join(', ')}.`);
  checkTokens(options);
  for (const name of ['drainDelayMs', 'drainMs', 'maxLinkSeries'] as const) {
    const value = options[name] ?? 0;
    if (Number.isInteger(value) && value >= 0 && value <= MAX_WHOLE_OPTION) continue;
    throw optionInvalid(`${name} must be a whole number from 0 to ${MAX_WHOLE_OPTION}.`);
  }
}

export const publicUrlOf = (url: string): string => endpointOf(url).replace(/\/$/, '');

export const publicUrlsOf = ({ publicUrl = [] }: ServiceOptions): string[] => [publicUrl].flat().map(publicUrlOf);

export function checkTenant(did: unknown): asserts did is string {
  if (typeof did === 'string' && methodOf(did) && did.length <= MAX_DID_CHARS) return;
  throw new ReplicaError('TenantInvalid', `The tenant ${quote(String(did))} is not a DID.`, { status: 400 });
}
