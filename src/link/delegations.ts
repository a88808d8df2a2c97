/** What a tenant has delegated to providers, read from its `Messages` grants. spec/providers.md has the rules. */
import { fromUtf8 } from '../base/bytes.js';
import { dwnEndpoints, usableEndpoints } from '../identity/endpoints.js';
import { isFixedDid } from '../identity/fixed-dids.js';
import type { PaginationCursor } from '../message/json.js';
import { isPermissionsProtocol, PERMISSIONS_PROTOCOLS } from '../message/permissions.js';
import { millisOf } from '../message/timestamp.js';
import type { Held } from '../replica/held.js';
import { ProgressGapError } from '../replica/log.js';
import type { LogEntry } from '../replica/log-entry.js';
import { queryRecords } from '../replica/query.js';
import type { Tenant } from '../replica/tenant.js';
import { END } from '../rules/place.js';
import { ViewAt } from '../rules/view-at.js';

export interface SyncGrant {
  readonly id: string;
  readonly cid: string;
  readonly grantee: string;
  readonly method: string;
  /** Absent for the whole tenant. */
  readonly protocol: string | undefined;
  /** Of the provider that it was made for. Other agents' grants name none. */
  readonly endpoint: string | undefined;
  readonly expiresMs: number;
  readonly isRevoked: boolean;
}

const DESCRIPTION = 'Sync delegation to ';
const PAGE_GRANTS = 500;
/** Past this many, it is quicker to assume that the log holds anything. */
const MAX_READ_ENTRIES = 10_000;

export const descriptionFor = (endpoint: string): string => DESCRIPTION + endpoint;

export const isInForce = ({ isRevoked, expiresMs }: SyncGrant, nowMs: number): boolean =>
  !isRevoked && nowMs < expiresMs;

/** The entries after `from`, up to `to`. `undefined` where they are too many, or trimmed. */
export async function entriesBetween({ log }: Tenant, from: number, to: number): Promise<LogEntry[] | undefined> {
  if (to < from || to - from > MAX_READ_ENTRIES) return undefined;
  return log.read(from, to - from).catch((error: unknown) => {
    if (error instanceof ProgressGapError) return undefined;
    throw error;
  });
}

export const touchesGrants = (entries: readonly LogEntry[] | undefined): boolean =>
  entries?.some(({ protocol }) => isPermissionsProtocol(protocol)) ?? true;

const known = new WeakMap<Tenant, { readonly position: number; readonly grants: Promise<SyncGrant[]> }>();

/** Ended ones too. They are at least as new as the log was at the call. */
export function syncGrantsOf(tenant: Tenant): Promise<SyncGrant[]> {
  const { position } = tenant.log;
  const earlier = known.get(tenant);
  if (earlier?.position === position) return earlier.grants;
  const update = async (): Promise<SyncGrant[]> =>
    earlier && !touchesGrants(await entriesBetween(tenant, earlier.position, position))
      ? earlier.grants
      : readGrants(tenant);
  const grants = update();
  known.set(tenant, { position, grants });
  grants.catch(() => known.delete(tenant));
  return grants;
}

async function readGrants(tenant: Tenant): Promise<SyncGrant[]> {
  const filters = PERMISSIONS_PROTOCOLS.map((protocol) => ({ protocol, protocolPath: 'grant' }));
  const grants: SyncGrant[] = [];
  let cursor: PaginationCursor | undefined;
  do {
    const page = await queryRecords(tenant.rows, { filters, limit: PAGE_GRANTS, cursor });
    grants.push(...page.records.flatMap((held) => syncGrantIn(held, tenant.did) ?? []));
    cursor = page.cursor;
  } while (cursor);
  if (grants.length === 0) return grants;
  return tenant.see((facts) => {
    const view = new ViewAt(facts, END);
    return grants.map((grant) => ({ ...grant, isRevoked: view.grant(grant.id).revokedBy !== undefined }));
  });
}

function syncGrantIn(held: Held, tenant: string): SyncGrant | undefined {
  const { terms, cid, bytes } = held;
  if (!bytes || terms?.scope.interface !== 'Messages' || terms.grantor !== tenant) return undefined;
  const { id, grantee, scope, dateExpires } = terms;
  if (grantee === undefined) return undefined;
  const { description = '' } = JSON.parse(fromUtf8(bytes)) as { description?: string };
  const [endpoint] = description.startsWith(DESCRIPTION)
    ? usableEndpoints([description.slice(DESCRIPTION.length)])
    : [];
  const { method, protocol } = scope;
  return { id, cid, grantee, method, protocol, endpoint, expiresMs: millisOf(dateExpires), isRevoked: false };
}

/**
 * Where the tenant is hosted: the `#dwn` service of its document. A DID that can have no service is hosted where it
 * has delegated to. `undefined` where the DID cannot be resolved right now.
 */
export async function providersOf(tenant: Tenant, options?: { refresh?: boolean }): Promise<string[] | undefined> {
  const { keys, clock } = tenant.services;
  if (!isFixedDid(tenant.did)) return dwnEndpoints(keys, tenant.did, options);
  const grants = (await syncGrantsOf(tenant)).filter((grant) => isInForce(grant, clock.now()));
  return usableEndpoints(grants.map(({ endpoint }) => endpoint));
}
