/** Each message is judged in one realm: at home, or as it would be in the tenant of an owner who has our consent. */
import { isPermissionsProtocol } from '../message/permissions.js';
import type { Configure, Operation, Write } from '../message/types.js';
import { accepts, ANY_PROTOCOL, claimedOwner, ConsentKey, type Consents, covers, staysAtHome } from './consent.js';
import { isContextKey, isGrant, Trait, type Traits } from './protocol.js';
import { conflict, type Refusal } from './refusal.js';
import { repudiationIn } from './repudiation.js';
import { ownKeyRetiredBy } from './retired-key.js';

/** What decides a realm. All of it holds for the whole fold, not for one place. */
export interface RealmFacts extends Consents {
  readonly home: string;
  /** Until a consent has named a protocol, nothing more is asked about it. */
  isNamed(protocol: string): boolean;
  /** Nor about `homePaths`, until a consent to the protocol has had some. */
  hasHomePaths(protocol: string): boolean;
  /** The realm that a record was born in. */
  ownerOfRecord(recordId: string): string | undefined;
  /** `undefined` if the owner's realm has no version of the protocol. */
  traitsIn(owner: string, protocol: string): Traits | undefined;
}

/** The owner in whose realm the message is judged. `undefined` is the home tenant. */
export function realmOf(message: Operation, facts: RealmFacts): string | undefined {
  if (message.type === 'ProtocolsConfigure') return realmOfVersion(message, facts);
  if (message.type === 'RecordsDelete') return facts.ownerOfRecord(message.recordId);
  if (message.owner?.did === facts.home) return undefined;
  if (!message.initial) return facts.ownerOfRecord(message.recordId);
  const { protocol, parentId } = message.descriptor;
  if (parentId !== undefined) return facts.ownerOfRecord(parentId);
  if (protocol === undefined) return realmOfRepudiation(message, facts) ?? realmOfRetiredKey(message, facts);
  // No one else's owner signature takes a root out of the tenant that it was made for.
  if (message.aud === facts.home) return undefined;
  return isPermissionsProtocol(protocol) ? realmOfGrant(message, facts) : realmOfRoot(message, protocol, facts);
}

/** Whoever invokes a grant acts for its grantor. */
function candidateFor(message: Operation, protocol: string, facts: RealmFacts): string | undefined {
  const claimed = claimedOwner(message);
  const [grantId] = message.grantIds;
  if (claimed === facts.home || (claimed ?? grantId) === undefined || !facts.isNamed(protocol)) return undefined;
  return claimed ?? facts.ownerOfRecord(grantId ?? '');
}

function realmOfVersion(message: Configure, facts: RealmFacts): string | undefined {
  const { protocol } = message.descriptor.definition;
  const owner = candidateFor(message, protocol, facts);
  return owner !== undefined && covers(facts, owner, protocol) ? owner : undefined;
}

/** A grant gives only what its signer has. So no consent moves one of the tenant's, which may have ended a consent. */
function realmOfGrant(write: Write, facts: RealmFacts): string | undefined {
  const { author, signer, descriptor } = write;
  if (!isGrant(write) || signer !== author || claimedOwner(write) !== author) return undefined;
  const tag = descriptor.tags?.protocol;
  const protocol = typeof tag === 'string' ? tag : ANY_PROTOCOL;
  return candidateFor(write, protocol, facts) !== undefined && covers(facts, author, protocol) ? author : undefined;
}

/** An owner's repudiation lies in the owner's realm, beside the message that it names. */
function realmOfRepudiation(write: Write, facts: RealmFacts): string | undefined {
  const { author, aud } = write;
  const protocol = repudiationIn(write)?.protocol;
  if (protocol === undefined || author === facts.home || aud !== author) return undefined;
  return covers(facts, author, isPermissionsProtocol(protocol) ? ANY_PROTOCOL : protocol) ? author : undefined;
}

/** An owner's word on a retired key of their own lies in their realm, so that what it signed can be verified. */
function realmOfRetiredKey(write: Write, facts: RealmFacts): string | undefined {
  const owner = ownKeyRetiredBy(write);
  if (owner === undefined || owner === facts.home || (write.aud ?? owner) !== owner || write.owner) return undefined;
  return covers(facts, owner, ANY_PROTOCOL) ? owner : undefined;
}

function realmOfRoot(write: Write, protocol: string, facts: RealmFacts): string | undefined {
  const owner = candidateFor(write, protocol, facts);
  if (owner === undefined || (facts.hasHomePaths(protocol) && staysAtHome(facts, write, owner))) return undefined;
  const { recordId, descriptor } = write;
  const traits = facts.traitsIn(owner, protocol);
  // Anyone can put an owner signature on anyone's write, so that takes a consent to this very record.
  if (write.owner && owner !== write.author) {
    return facts.hasConsent(ConsentKey.context(protocol, owner, recordId)) && traits ? owner : undefined;
  }
  const keyFor = isContextKey(write) ? descriptor.tags?.contextId : undefined;
  const isAccepted = accepts(facts, { owner, protocol, contextId: typeof keyFor === 'string' ? keyFor : recordId });
  const isEvidence = ((traits?.get(descriptor.protocolPath ?? '') ?? 0) & Trait.role) !== 0;
  return traits && (isAccepted || isEvidence) ? owner : undefined;
}

/** For a second signing of an initial write, where the first has put the record into another realm. */
export function inOtherRealm(decidedBy: string): Refusal {
  return conflict('RecordInOtherRealm', 'Another signing of this write has given the record another owner.', {
    decidedBy,
  });
}

/** The key of a role or a group, in a realm. At home it stays as it is. */
export function keyIn(owner: string | undefined, key: string): string {
  return owner === undefined ? key : `${key.slice(0, -1)},"",${JSON.stringify(owner)}]`;
}

/** The key of an owner's versions of a protocol. */
export const versionsKey = (owner: string, protocol: string): string => keyIn(owner, JSON.stringify([protocol]));
