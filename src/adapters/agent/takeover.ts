/** Turns the previous engine's two cursors for an endpoint into a link's checkpoints, where that is safe. */
import { orUndefined } from '../../base/error.js';
import { parseObject } from '../../base/json.js';
import type { DwnHost } from '../../bridge/port.js';
import { isMessageCid } from '../../digest/packed-cid.js';
import { usableEndpoints } from '../../identity/endpoints.js';
import { Ledger, linkIdOf, type LinkRecord, linkRecordsOf } from '../../link/ledger.js';
import type { Direction } from '../../link/report.js';
import { nameFor } from '../../link/session.js';
import type { PaginationCursor, ProgressToken } from '../../message/json.js';
import { isNews, type Tenant } from '../../replica/index.js';
import type { SyncScope } from '../../rules/scope.js';
import { tokenIn } from '../../wire/dwn/cid-list.js';
import { ExtensionTable } from '../../store/table.js';
import { Extension } from '../../store/tables.js';
import { HOST } from '../host-link.js';
import type { Place, Takeover } from './interface.js';
import { type PreviousEngine, rowsOf } from './web5.js';

const TAKEOVERS = new ExtensionTable<Takeover>(Extension.agentTakeover);
const LOG_PAGE_ENTRIES = 1_000;

export interface Succession {
  readonly previous: PreviousEngine;
  /** Our copy of the tenant. It must already hold all that the agent's DWN does. */
  readonly tenant: Tenant;
  readonly host: DwnHost;
  readonly scope: SyncScope;
  readonly place: Place;
}

type Plan = Takeover & { readonly checkpoints?: Partial<LinkRecord> };

/** Plans a takeover, and changes nothing. `undefined` if there are no cursors, or the link has checkpoints. */
export async function planTakeover(succession: Succession): Promise<Plan | undefined> {
  const { tenant, scope, place } = succession;
  const id = linkIdOf(place.endpoint, scope);
  if ((await linkRecordsOf(tenant)).some((link) => linkIdOf(link.remoteEndpoint, link.scope) === id)) return undefined;
  const rows = [await cursorRow(succession, 'pull'), await cursorRow(succession, 'push')];
  if (rows.every((row) => row === undefined)) return undefined;

  const repaired = (cause: string): Plan => ({ ...place, outcome: 'repaired', cause });
  const [pull, push] = rows.map((row) => (row === undefined ? undefined : (cursorIn(row) ?? null)));
  if (pull === null || push === null) return repaired('A cursor cannot be read.');
  // The previous engine moves a cursor as soon as it has queued what came before.
  if (await hasQueued(succession)) return repaired('Messages before a cursor were still queued.');
  const [pulled, pushed] = await tenant.rows.idsOf([pull?.messageCid ?? '', push?.messageCid ?? '']);
  if ((pull && pulled === undefined) || (push && pushed === undefined)) {
    return repaired("A cursor names a message that the agent's DWN does not hold.");
  }

  // Only a cursor from one of our providers holds a progress token.
  const token = pull && orUndefined(() => tokenIn(pull));
  const checkpoints = {
    pull: checkpointAt(token),
    push: checkpointAt(push && (await lastPushed(succession, push))),
    ...(pull && !token && { lists: { peer: 'a DWN server', cursor: pull } }),
  };
  return {
    ...place,
    outcome: 'resumed',
    cause: 'Nothing was queued, and the cursors name held messages.',
    checkpoints,
  };
}

/** Stores the planned checkpoints. Call it before the link is opened. */
export async function takeOver(succession: Succession): Promise<Takeover | undefined> {
  const { tenant, scope, place } = succession;
  const plan = await planTakeover(succession);
  if (!plan) return undefined;
  const { checkpoints, ...takeover } = plan;
  await tenant.commit([], { rows: [TAKEOVERS.row(linkIdOf(place.endpoint, scope), takeover)] });
  if (checkpoints) {
    const ledger = new Ledger(tenant, place.endpoint, scope);
    ledger.update(checkpoints);
    await ledger.save();
  }
  return takeover;
}

export const takeoversOf = (tenant: Tenant): Promise<Takeover[]> => TAKEOVERS.values(tenant.rows);

const checkpointAt = (token: ProgressToken | undefined): LinkRecord['pull'] => ({
  receivedToken: token,
  contiguousAppliedToken: token,
});

/** Whether a URL is this endpoint. The previous engine keeps it as the DID document spells it. */
const isEndpoint = (url: string, { endpoint }: Place): boolean => usableEndpoints([url])[0] === endpoint;

/** Reads a previous cursor. Its key is `did~url~direction`, and then `-protocol` if there is one. */
async function cursorRow({ previous, place }: Succession, direction: Direction): Promise<string | undefined> {
  const start = `${place.did}~`;
  const end = `~${direction}${place.protocol === undefined ? '' : `-${place.protocol}`}`;
  for await (const [key, row] of rowsOf(previous, 'cursors', start)) {
    if (key.endsWith(end) && isEndpoint(key.slice(start.length, -end.length), place)) return row;
  }
  return undefined;
}

function cursorIn(row: string): PaginationCursor | undefined {
  const { messageCid, value } = parseObject(row) ?? {};
  const isValue = typeof value === 'string' || typeof value === 'number';
  return isMessageCid(messageCid) && isValue ? { messageCid, value } : undefined;
}

/** Whether the previous engine has queued messages. A key is `did~delegate~url~protocol~watermark~cid`. */
async function hasQueued({ previous, place }: Succession): Promise<boolean> {
  const end = `~${place.protocol ?? ''}`;
  for (const queue of ['pullQueue', 'pushQueue']) {
    for await (const [key] of rowsOf(previous, queue, `${place.did}~`)) {
      const middle = key.split('~').slice(2, -2).join('~');
      if (middle.endsWith(end) && isEndpoint(middle.slice(0, -end.length), place)) return true;
    }
  }
  return false;
}

/** Maps the push cursor from the DWN's log to ours: to just before the first message that may be unsent. */
async function lastPushed(
  { tenant, host, scope }: Succession,
  cursor: PaginationCursor,
): Promise<ProgressToken | undefined> {
  const unsent = new Set((await host.list({ protocol: scope.protocol, cursor })).cids);
  const { log, header } = tenant;
  if (header.trimmed > 0) return undefined;
  for (let position = 0; position < log.position; position += LOG_PAGE_ENTRIES) {
    const entries = (await log.read(position, LOG_PAGE_ENTRIES)).filter(isNews);
    const first = entries.find(({ cid, via }) => unsent.has(cid) || via !== nameFor(HOST));
    if (first) return log.tokenAt(first.position - 1);
  }
  return log.tokenAt(log.position);
}
