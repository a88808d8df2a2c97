/** An account's status: whether a service passes it on. It is never signed, and each hop has its own. */
import type { JsonObject } from '../../base/json.js';

const MAX_STATUS_CHARS = 256;

export interface Status {
  /** Whether the account is passed on. `status` only gives the reason. */
  readonly active: boolean;
  /** Why: `deleted`, `deactivated`, `takendown`, `suspended`, `desynchronized`, `throttled`, or any later word. */
  readonly status?: string;
}

export function statusIn({ active, status }: JsonObject): Status | undefined {
  if (typeof active !== 'boolean') return undefined;
  return typeof status === 'string' ? { active, status: status.slice(0, MAX_STATUS_CHARS) } : { active };
}

export const isDeleted = ({ active, status }: Status): boolean => !active && status === 'deleted';

export const sameStatus = (a: Status, b: Status): boolean => a.active === b.active && a.status === b.status;

/** Combines our status with the upstream's. It is inactive if either is, and a deletion always wins. */
export function effectiveStatus(local: Status | undefined, upstream: Status = { active: true }): Status {
  if (local === undefined || isDeleted(upstream)) return upstream;
  return !local.active || (upstream.active && local.status !== undefined) ? local : upstream;
}

/** The XRPC errors that a query answers with, for each inactive status. */
const ERRORS = [
  { status: 'deactivated', error: 'RepoDeactivated' },
  { status: 'suspended', error: 'RepoSuspended' },
  { status: 'takendown', error: 'RepoTakendown' },
];

export const errorOfStatus = (status: string): string =>
  ERRORS.find((each) => each.status === status)?.error ?? 'RepoNotFound';

export const statusOfError = (error: string | undefined): string | undefined =>
  ERRORS.find((each) => each.error === error)?.status;
