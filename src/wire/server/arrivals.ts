/** Decides whose arrival times a server believes in a push. spec/merge.md has the rules, under "Late arrivals". */
import { delegatedEndpointIn } from '../../message/permissions.js';
import { isCandidate, type Prepared } from '../../replica/index.js';
import { liveWrite } from '../../rules/fold/facts.js';
import type { Caller } from './caller.js';
import type { Entry } from '../protocol/protocol.js';

/** The entries, without their arrival times unless the pusher is the tenant or one of its providers. */
export async function withBelievedArrivals(caller: Caller, entries: Entry[]): Promise<Entry[]> {
  if (entries.every(({ arrived }) => arrived === undefined) || (await isBelieved(caller))) return entries;
  return entries.map((entry) => ({ ...entry, arrived: undefined }));
}

async function isBelieved({ request, view: { tenant } }: Caller): Promise<boolean> {
  if (request.signer === tenant.did) return true;
  const ids = await tenant.read((facts) => request.grantIds.flatMap((id) => liveWrite(facts.record(id)) ?? []));
  return (await tenant.rows.messages(ids)).some(
    (grant) =>
      grant?.bytes && grant.terms?.grantee === request.signer && delegatedEndpointIn(grant.bytes) !== undefined,
  );
}

/** Dates the arrival of messages that a guest pusher signed itself to now, whatever time it claims. */
export function stampOwnMessages({ request, view }: Caller, prepared: readonly Prepared[]): void {
  const { did, services } = view.tenant;
  if (request.signer === did) return;
  for (const candidate of prepared.filter(isCandidate)) {
    const { message } = candidate;
    const signers = [message.signer, message.type === 'RecordsWrite' ? message.owner?.signer : undefined];
    if (signers.includes(request.signer)) candidate.arrived = services.clock.now();
  }
}
