/** Recomputes all that a store derives from its messages. Writes may go on meanwhile. */
import { messageOf, quote, ReplicaError } from '../../base/error.js';
import { justAfter } from '../../store/table.js';
import { checkConsentRows, checkStaleConsents } from './consents.js';
import { checkContent, checkData } from './content.js';
import { checkScopeDigests } from './digests.js';
import { checkLog, checkTotals, Totals } from './totals.js';
import { checkImpliedRows, checkStaleRows, checkVerdicts, type RowCounts } from './rows.js';
import { StoredMessage } from '../storage/stored-message.js';
import type { DamageEvent } from '../heal/damage-log.js';
import type { Host } from '../host.js';
import { parseOperation } from '../ingest/incoming.js';
import { Table, trailingNumber } from '../storage/layout.js';
import type { Complain, Problem } from '../ingest/problems.js';
import type { Tenant } from '../tenant.js';

export interface CheckReport {
  ok: boolean;
  tenants: number;
  /** The number of stored messages, served or not. */
  messages: number;
  problemCount: number;
  /** The first few problems. */
  problems: (Problem & { tenant: string })[];
  /** After a repair: the first few problems that it has acted on. */
  repaired?: (Problem & { tenant: string })[];
}

export const MAX_LISTED_PROBLEMS = 100;
const PAGE_MESSAGES = 500;
/** Failures that say nothing about the rows. */
const NO_DAMAGE = ['DiskFull', 'StoreClosed', 'StoreUnavailable', 'StoreRewound', 'TenantErased'];

/** The damage that a process has met, as problems. What was put right without loss is none. */
export const problemsOf = (events: readonly DamageEvent[]): CheckReport['problems'] =>
  events
    .filter(({ kind }) => kind === 'rows' || kind === 'tenant')
    .map(({ tenant = '-', cause }) => ({
      tenant,
      cid: undefined,
      code: 'CheckDamage',
      cause: `Damage was met: ${cause}.`,
    }));

/**
 * Checks every tenant. Yields its progress within the current tenant, and finally the report. Opening a store or a tenant
 * heals it, so the report also has the events of the damage log from the index `firstEvent` on.
 */
export async function* checkHost(
  host: Host,
  firstEvent = host.services.damage.events.length,
): AsyncGenerator<{ fraction: number } | CheckReport, void> {
  const report: CheckReport = { ok: true, tenants: 0, messages: 0, problemCount: 0, problems: [] };
  await host.healer.idle();
  for await (const did of host.tenants()) {
    const complain: Complain = (code, cause, cid) => {
      if (report.problemCount++ < MAX_LISTED_PROBLEMS) report.problems.push({ tenant: did, cid, code, cause });
    };
    report.tenants++;
    const tenant = await guarded(complain, 'The header', () => host.tenant(did));
    if (tenant) report.messages += yield* checkTenant(tenant, complain);
  }
  const met = problemsOf(host.services.damage.events.slice(firstEvent));
  report.problems = [...met, ...report.problems].slice(0, MAX_LISTED_PROBLEMS);
  report.problemCount += met.length;
  yield { ...report, ok: report.problemCount === 0 };
}

/** `isGentle` is for the background. It leaves out signatures, which the CID covers, and what would hold writes up. */
export async function* checkTenant(
  tenant: Tenant,
  complain: Complain,
  { isGentle = false } = {},
): AsyncGenerator<{ fraction: number }, number> {
  const totals = new Totals(tenant);
  const implied: RowCounts = new Map();
  let messages = 0;
  for (let gte = ''; ;) {
    const page = await guarded(complain, 'A page of messages', () => checkPage(gte));
    const last = page?.keys.at(-1);
    if (!page || last === undefined) break;
    await guarded(complain, 'A key or some data', () =>
      (isGentle ? checkData : checkContent)(tenant, page.storedMessages, complain),
    );
    messages += page.keys.length;
    gte = justAfter(last);
    yield { fraction: Math.min(1, trailingNumber(last) / tenant.header.nextId) };
  }
  await guarded(complain, 'An index', () => checkStaleRows(tenant, implied, complain));
  await guarded(complain, 'A consent', () => checkStaleConsents(tenant, complain));
  await guarded(complain, 'The log', () => checkLog(tenant, complain));
  if (!isGentle || totals.header === tenant.header)
    await guarded(complain, 'A digest', () => checkTotals(totals, complain));
  await guarded(complain, "A scope's digest", () => checkScopeDigests(tenant, complain));
  return messages;

  /** Checks a page between two writes, so that a message and its related rows agree. */
  function checkPage(gte: string): Promise<{ keys: string[]; storedMessages: StoredMessage[] }> {
    return tenant.inspect(async (txn) => {
      const rows = await txn.rows.scan(Table.message, { gte, limit: PAGE_MESSAGES });
      const storedMessages = rows.flatMap(([key, row]) => parsedAnew(trailingNumber(key), row, complain) ?? []);
      await guarded(complain, 'An index', () => checkImpliedRows(txn, storedMessages, implied, complain));
      await guarded(complain, "A record's facts", () => checkVerdicts(txn, storedMessages, complain));
      await guarded(complain, 'A consent', () => checkConsentRows(txn, storedMessages, complain));
      await guarded(complain, 'A message', () => totals.add(storedMessages));
      return { keys: rows.map(([key]) => key), storedMessages };
    });
  }
}

function parsedAnew(id: number, row: string, complain: Complain): StoredMessage | undefined {
  let cid: string | undefined;
  try {
    const { state, text, encodedData } = StoredMessage.decode(id, row);
    cid = state.cid;
    const message = parseOperation(JSON.parse(text));
    const isInitial = message.type === 'RecordsWrite' && message.initial;
    if (message.cid === cid && isInitial === !!state.initial)
      return new StoredMessage(id, state, text, encodedData, message);
    complain('CheckCid', `The stored message is not the one that was stored: its CID is ${message.cid}.`, cid);
  } catch (error) {
    complain('CheckMessage', `Message ${id} cannot be read: ${quote(messageOf(error))}.`, cid);
  }
  return undefined;
}

/** Runs a step, and reports what it throws as a problem. A damaged row can make any reader throw. */
export async function guarded<T>(complain: Complain, what: string, step: () => Promise<T>): Promise<T | undefined> {
  try {
    return await step();
  } catch (error) {
    if (error instanceof ReplicaError && NO_DAMAGE.includes(error.code)) throw error;
    complain('CheckUnreadable', `${what} cannot be read: ${quote(messageOf(error))}.`);
    return undefined;
  }
}
