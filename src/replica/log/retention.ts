/** How much of the log is kept for replay. Trimming drops entries, never messages: a link that is further back repairs. */
import { quote, ReplicaError } from '../../base/error.js';
import { own } from '../../base/json.js';
import type { Tenant } from '../tenant.js';

export interface RetentionLimits {
  readonly maxAgeMs?: number;
  /** An entry takes about 100 bytes. */
  readonly maxEntries?: number;
}

const DAY_MS = 24 * 3_600_000;

export const RETENTION_PROFILES = {
  short: { maxAgeMs: DAY_MS, maxEntries: 100_000 },
  standard: { maxAgeMs: 90 * DAY_MS, maxEntries: 5_000_000 },
  unlimited: {},
} as const satisfies Record<string, RetentionLimits>;

export type RetentionSetting = keyof typeof RETENTION_PROFILES | RetentionLimits;

export interface Retention extends RetentionLimits {
  readonly profile: string;
}

export function retentionOf(setting: RetentionSetting = 'standard'): Retention {
  const limits = typeof setting === 'string' ? own<RetentionLimits>(RETENTION_PROFILES, setting) : setting;
  const { maxAgeMs, maxEntries } = limits ?? {};
  if (
    limits &&
    [maxAgeMs, maxEntries].every((limit) => limit === undefined || (Number.isSafeInteger(limit) && limit > 0))
  ) {
    return { profile: typeof setting === 'string' ? setting : 'custom', maxAgeMs, maxEntries };
  }
  const known = Object.keys(RETENTION_PROFILES).join(', ');
  const cause = `${quote(JSON.stringify(setting))} is no retention: give one of ${known}, or limits that are whole and positive.`;
  throw new ReplicaError('RetentionInvalid', cause);
}

export async function applyRetention(tenant: Tenant): Promise<void> {
  const { log, header, services } = tenant;
  const { maxAgeMs = Infinity, maxEntries = Infinity } = services.retention;
  const oldestKeptMs = services.clock.now() - maxAgeMs;
  // Entries are in order of time unless the clock was set back, and then this errs by that much.
  let [expired, kept] = [Math.max(header.trimmed, header.position - maxEntries), header.position + 1];
  while (maxAgeMs < Infinity && kept - expired > 1) {
    const middle = Math.floor((expired + kept) / 2);
    const [entry] = await log.read(middle - 1, 1);
    if (entry && entry.time < oldestKeptMs) expired = middle;
    else kept = middle;
  }
  if (expired <= header.trimmed) return;
  // A digest that the log has left behind is built again from all messages.
  await tenant.digests.of();
  await log.trim(expired);
}
