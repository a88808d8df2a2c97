/** Pulls only removals and revocations, for a tenant that is over its quota and so is not otherwise synced. */
import { ReplicaError } from '../../base/error.js';
import { Arrivals } from '../../link/stream/arrivals.js';
import { linkIdOf, linkRecordsOf } from '../../link/ledger.js';
import type { ProgressToken } from '../../message/json.js';
import { compareTokens, sameStream } from '../../message/token.js';
import { isCandidate, type Prepared, release, type Tenant } from '../../replica/index.js';
import { canonicalScope } from '../../rules/scope.js';
import type { Expected } from '../../store/port.js';
import { HttpChannel } from '../../wire/client/http-channel.js';
import { nameFor } from '../../link/session.js';
import { Remote } from '../../wire/client/remote.js';
import { ExtensionTable } from '../../store/table.js';
import { Extension } from '../../store/tables.js';
import type { PartContext } from '../part.js';
import { linkIdOfJob } from './orders.js';
import { type Job, TIME_SLICE_MS } from './link-run.js';

/** By link: how far the peer's log has been searched. The link's own checkpoint stays, so it pulls the rest later. */
const SEARCHED = new ExtensionTable<ProgressToken>(Extension.removalSearch);

const DONE = new ReplicaError('LinkClosed', 'The link is closed.');

interface Search {
  readonly context: PartContext;
  readonly tenant: Tenant;
  readonly job: Job;
  readonly grantIds: readonly string[];
  readonly fence: Expected;
  readonly signal: AbortSignal;
}

/** Reads the peer's log to its end, and stores only what a full quota lets through. */
export async function pullRemovals({ context, tenant, job, grantIds, fence, signal: outer }: Search): Promise<void> {
  const { peer, extent } = job;
  const { clock, random } = tenant.services;
  const { signer, did } = context.identity;
  const key = linkIdOfJob(job);
  const from = await startOf(tenant, job, key);
  const closed = new AbortController();
  const signal = AbortSignal.any([outer, closed.signal]);
  const socket = peer.share((error) => closed.abort(error));
  const remote = new Remote(
    {
      tenant: tenant.did,
      scope: canonicalScope({ protocol: extent }),
      signer,
      grantIds,
      via: nameFor(did),
      clock,
      random,
    },
    { socket, http: new HttpChannel(context.network, peer.endpoint, signal), sizes: peer.sizes, signal },
  );
  const arrivals = new Arrivals({ tenant, remote, signal }, socket, from);
  // Stops after one time slice, since other links may be waiting. The next search resumes from there.
  const cancel = clock.after(TIME_SLICE_MS, () => closed.abort(DONE));
  try {
    for await (const { frames, prepared } of arrivals.groups()) {
      const cursor = frames.findLast((frame) => frame.cursor)?.cursor;
      const reservation = await context.quotas.reserve(tenant, { isGuest: false });
      const fits = (each: Prepared): boolean => isCandidate(each) && (reservation?.take(each.message) ?? true);
      const rows = cursor && [SEARCHED.row(key, cursor)];
      await tenant.commit(prepared.filter(fits), { rows, fence }).finally(() => {
        reservation?.release();
        return release(prepared);
      });
      if (frames.some(({ type }) => type === 'eose')) return;
    }
  } finally {
    cancel();
    socket.close(DONE);
    await arrivals.drop();
  }
}

/** Where the last search ended, unless the link has pulled further since. */
async function startOf(tenant: Tenant, job: Job, key: string): Promise<ProgressToken | undefined> {
  const searched = await SEARCHED.get(tenant.rows, key);
  const links = await linkRecordsOf(tenant);
  const link = links.find(({ remoteEndpoint, scope }) => linkIdOf(remoteEndpoint, scope) === linkIdOfJob(job));
  const pulled = link?.pull.contiguousAppliedToken;
  if (!searched || !pulled) return searched ?? pulled;
  return sameStream(searched, pulled) && compareTokens(searched, pulled) > 0 ? searched : pulled;
}
