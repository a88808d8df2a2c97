/** Looks for damage that no read has met: slowly in the background, or at once for `check --repair`. */
import { sleep } from '../../base/clock.js';
import { sha256 } from '../../crypto/hash.js';
import { checkTenant, guarded, MAX_LISTED_PROBLEMS } from '../check/check.js';
import type { Complain, Problem } from '../ingest/problems.js';
import { MAINTENANCE_INTERVAL_MS } from '../maintenance/schedule.js';
import { Table } from '../storage/layout.js';
import { listedTenants } from '../storage/tenant-list.js';
import { Tenant } from '../tenant.js';
import { healBlob } from './data.js';
import type { Healing } from './healing.js';
import { blobOf } from './stored-blob.js';

/** The files are read in every round, at this pace. */
const FILE_BYTES_PER_MS = 8_000;
/** Each tenant is checked in one round of so many, which is once a week. */
const ROUNDS_PER_PASS = 7 * 24;
/** After a page of a tenant, the scrub rests this many times as long as the page took. */
const REST_FACTOR = 9;

/** One round of the background scrub. */
export async function scrub(healing: Healing): Promise<void> {
  const { host, signal } = healing;
  const { store, clock, cluster } = host.services;
  const round = Math.floor(clock.now() / MAINTENANCE_INTERVAL_MS);
  // A rest must not keep the process alive.
  const timers = { ...clock, after: (ms: number, wake: () => void) => clock.after(ms, wake, { background: true }) };
  const rest = (ms: number): Promise<void> => sleep(timers, ms, signal);
  await store.integrity?.scrub((bytes) => rest(bytes / FILE_BYTES_PER_MS));
  if (cluster.isShared && !(await cluster.once(`scrub ${round}`, clock.now() + MAINTENANCE_INTERVAL_MS))) return;

  for await (const { did } of listedTenants(store)) {
    const [high = 0, low = 0] = sha256(did).subarray(2);
    if ((high * 256 + low) % ROUNDS_PER_PASS !== round % ROUNDS_PER_PASS) continue;
    let startMs = clock.now();
    for await (const _ of repairTenant(healing, await host.tenant(did), { isGentle: true })) {
      await rest((clock.now() - startMs) * REST_FACTOR);
      startMs = clock.now();
    }
  }
}

/** Checks a tenant, and heals what is wrong. It yields its progress, and returns the problems that it has acted on. */
export async function* repairTenant(
  healing: Healing,
  tenant: Tenant,
  options: { isGentle: boolean },
): AsyncGenerator<{ fraction: number }, Problem[]> {
  const problems: Problem[] = [];
  const blobs = new Set<string>();
  const damagedData: string[] = [];
  let cause: string | undefined;
  const complain: Complain = (code, text, cid) => {
    if (problems.length < MAX_LISTED_PROBLEMS) problems.push({ code, cause: text, cid });
    if (code === 'CheckData' && cid !== undefined) damagedData.push(cid);
    // The CID covers the signature, so only a key can be missing here. A rebuild does not bring that back.
    else if (code !== 'CheckSignature') cause ??= text;
  };
  yield* checkTenant(tenant, complain, options);

  await guarded(complain, 'The list of missing data', async () => {
    for (const stored of await tenant.rows.messagesByCid(damagedData)) {
      const blob = stored && blobOf(stored);
      if (blob !== undefined) blobs.add(blob);
      else if (stored?.hasData) cause ??= 'The stored data of a write does not match its dataCid.';
    }
    // A file that was missing may be back.
    for await (const page of tenant.rows.listed(Table.wanted)) {
      for (const { state } of page) if (state.damagedBlob !== undefined) blobs.add(state.damagedBlob);
    }
  });
  healing.signal.throwIfAborted();
  if (cause !== undefined) await Tenant.writerOf(tenant).rebuild(cause);
  for (const blob of blobs) await healBlob(healing, blob);
  return problems;
}
