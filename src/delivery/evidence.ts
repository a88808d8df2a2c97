/** What travels with a record, so that the receiver's fold gives it the verdict that it has here. */
import { ownNeed, resolve } from '../closure/resolver.js';
import { messagesOf } from '../closure/walk.js';
import { isPermissionsProtocol } from '../message/permissions.js';
import type { Held } from '../replica/held.js';
import type { Tenant } from '../replica/tenant.js';
import { birthOf } from '../rules/facts.js';
import { END, type Place } from '../rules/place.js';

/**
 * The served messages of these writes' records and of all that they rest on, in the fold's order, up to `until`.
 * Siblings are left out, although a limit or a squash looks at them: no record needs another in order to be valid.
 */
export function withEvidence(tenant: Tenant, writes: readonly Held[], until: Place = END): Promise<Held[]> {
  return resolve(
    tenant,
    { scope: { kind: 'global' }, readable: undefined, includesMatching: true },
    async (resolver) => {
      const own = writes.map((write) => ({ need: ownNeed(write), depth: 1 }));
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
