/** Pure: keeps an owner's provider inside the context that it delivers to. The fold is trusted no further. */
import { isPermissionsProtocol } from '../message/permissions.js';
import type { Operation, Write } from '../message/types.js';
import { claimedOwner } from '../rules/consent.js';
import { permissionTagOf } from '../rules/filter.js';
import { CONTEXT_KEY_PATH, KEY_DELIVERY_PROTOCOLS } from '../rules/needs.js';
import { isGrant, Trait, traitsOf } from '../rules/protocol.js';
import type { SharedContext } from './protocol.js';

export interface Confined {
  /** Of the messages that are judged in the owner's realm, in a tenant that accepts the context. */
  readonly cids: ReadonlySet<string>;
  /** What the tenant has to accept for that. */
  readonly protocols: readonly string[];
}

/** A parcel brings the roots and definitions of all that is in it, so this needs nothing that a tenant holds. */
export function confine(messages: readonly Operation[], { owner, protocol, contextId }: SharedContext): Confined {
  const writes = messages.filter((message) => message.type === 'RecordsWrite');
  const grants = writes.filter((write) => write.initial && isGrant(write) && claimedOwner(write) === owner);
  const isFromOwner = (message: Operation): boolean =>
    (claimedOwner(message) ?? (grants.some(({ recordId }) => recordId === message.grantIds[0]) && owner)) === owner;
  const versions = messages.filter((message) => message.type === 'ProtocolsConfigure').filter(isFromOwner);
  const definitions = versions.map(({ descriptor }) => descriptor.definition);
  const protocols = [
    ...new Set([
      protocol,
      ...definitions.map((each) => each.protocol),
      ...grants.flatMap((each) => permissionTagOf(each) ?? []),
    ]),
  ];

  const isRoot = (write: Write): boolean => {
    const { protocol: uri = '', protocolPath: path = '', parentId, tags } = write.descriptor;
    const traits = traitsOf(definitions.filter((each) => each.protocol === uri)).get(path);
    if (!write.initial || parentId !== undefined || traits === undefined || !isFromOwner(write)) return false;
    const isKey = path === CONTEXT_KEY_PATH && KEY_DELIVERY_PROTOCOLS.includes(uri);
    return contextId === '' || (traits & Trait.role) !== 0 || (isKey ? tags?.contextId : write.recordId) === contextId;
  };
  const born = new Set([...grants, ...writes.filter(isRoot)].map(({ recordId }) => recordId));
  const isOwners = ({ owner: signed, descriptor: { protocol: uri } }: Write): boolean =>
    (signed === undefined || signed.did === owner) && (isPermissionsProtocol(uri) || protocols.includes(uri ?? ''));
  // Parents first: a context id is longer than its parent's.
  for (const write of writes.toSorted((a, b) => (a.contextId?.length ?? 0) - (b.contextId?.length ?? 0))) {
    if (write.initial && isOwners(write) && born.has(write.descriptor.parentId ?? '')) born.add(write.recordId);
  }

  const inside = messages.filter((message) =>
    message.type === 'ProtocolsConfigure'
      ? versions.includes(message)
      : born.has(message.recordId) && (message.type === 'RecordsDelete' || isOwners(message)),
  );
  return { cids: new Set(inside.map(({ cid }) => cid)), protocols };
}
