/** Groups a shipment's tenants by the providers that their DID documents name. */
import type { Clock } from '../../base/clock.js';
import { addTo, slices } from '../../base/lists.js';
import type { Addressed } from './delivery-client.js';
import type { Peers } from '../peers.js';
import type { Shipment } from './targets.js';

const LOOKUPS_AT_ONCE = 500;
/** The wait for a DID to resolve. One that takes longer gets a backlog, and is served later. */
const RESOLVE_TIMEOUT_MS = 2_000;

export interface Addressing {
  readonly isMember: (did: string) => boolean;
  /** Whether to send to this endpoint. It is called once for each. */
  readonly isWanted: (endpoint: string) => boolean;
  readonly unresolved: (did: string) => void;
}

export async function address(
  peers: Peers,
  clock: Clock,
  shipments: readonly Shipment[],
  how: Addressing,
): Promise<Addressed[]> {
  const dids = [...new Set(shipments.flatMap(({ tenants }) => tenants))].filter(how.isMember);
  const endpointsOf = new Map<string, readonly string[] | undefined>();
  for (const slice of slices(dids, LOOKUPS_AT_ONCE)) {
    const lookUps = slice.map(async (did) => endpointsOf.set(did, await peers.endpointsOf(did)));
    await new Promise((done, fail) => {
      const cancel = clock.after(RESOLVE_TIMEOUT_MS, () => done(undefined));
      void Promise.all(lookUps).then(done, fail).then(cancel);
    });
  }
  for (const did of dids) if (!endpointsOf.get(did)) how.unresolved(did);

  const wanted = new Set([...new Set([...endpointsOf.values()].flatMap((each) => each ?? []))].filter(how.isWanted));
  return shipments.flatMap((shipment) => {
    const tenants = new Map<string, string[]>();
    for (const did of shipment.tenants) {
      for (const endpoint of endpointsOf.get(did) ?? []) {
        if (wanted.has(endpoint)) addTo(tenants, endpoint, did);
      }
    }
    return tenants.size === 0 ? [] : { shipment, tenants };
  });
}
