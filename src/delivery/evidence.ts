/** What travels with a record, so that the receiver's fold gives it the verdict that it has here. */
import { slices } from '../base/lists.js';
import { ownNeed, resolve } from '../closure/resolver.js';
import { messagesOf } from '../closure/walk.js';
import { isPermissionsProtocol } from '../message/permissions.js';
import type { Write } from '../message/types.js';
import type { Held } from '../replica/held.js';
import type { Tenant } from '../replica/tenant.js';
import { birthOf } from '../rules/facts.js';
import { versionsOf } from '../rules/needs.js';
import { END, type Place } from '../rules/place.js';
import { MAX_BATCH_ENTRIES, REPLY_CHARS } from '../wire/protocol.js';
import { charsOf } from './protocol.js';

/** Some records with their evidence: what one parcel holds. */
export interface Bundle {
  readonly recordIds: readonly string[];
  readonly messages: readonly Held[];
}

/** How much evidence there is shows only once it is gathered, so what is too much for a request is halved. */
export async function bundlesOf(
  tenant: Tenant,
  protocol: string,
  writes: readonly Held[],
  until: Place = END,
): Promise<Bundle[]> {
  const messages = await withEvidence(tenant, protocol, writes, until);
  const chars = messages.reduce((sum, held) => sum + charsOf(held), 0);
  if (writes.length === 1 || (messages.length <= MAX_BATCH_ENTRIES && chars <= REPLY_CHARS)) {
    return [{ recordIds: writes.map(({ message }) => (message as Write).recordId), messages }];
  }
  const bundles: Bundle[] = [];
  for (const half of slices(writes, Math.ceil(writes.length / 2)))
    bundles.push(...(await bundlesOf(tenant, protocol, half, until)));
  return bundles;
}

/**
 * The served messages of these writes' records and of all that they rest on, in the fold's order, up to `until`.
 * The context's `protocol` comes too, since a key or a borrowed role does not rest on it.
 * Siblings are left out, although a limit or a squash looks at them: no record needs another in order to be valid.
 */
function withEvidence(tenant: Tenant, protocol: string, writes: readonly Held[], until: Place): Promise<Held[]> {
  return resolve(
    tenant,
    { scope: { kind: 'global' }, readable: undefined, includesMatching: true },
    async (resolver) => {
      const own = [...writes.map(ownNeed), versionsOf(protocol, undefined)].map((need) => ({ need, depth: 1 }));
      const walk = await resolver.walk([...own, ...(await resolver.stepsFrom(writes))], (steps) =>
        Promise.resolve(steps.filter(({ need }) => need.kind !== 'group')),
      );
      const messages = messagesOf(walk).filter(({ place }) => place <= until);

      const isAuthority = ({ message }: Held): boolean =>
        message.type === 'RecordsWrite' &&
        (isPermissionsProtocol(message.descriptor.protocol) ||
          !!birthOf(resolver.txn.facts.record(message.recordId))?.role);
      const needed = new Set(
        [...writes, ...messages.filter(isAuthority)].flatMap(({ message }) =>
          message.type === 'RecordsWrite' ? (message.contextId?.split('/') ?? []) : [],
        ),
      );
      return messages.filter(({ message }) => message.type === 'ProtocolsConfigure' || needed.has(message.recordId));
    },
  );
}
