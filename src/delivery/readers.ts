/** Pure: whom a record is delivered to, by the owner's definition. Both ends work it out alike. */
import type { ActionRule, ProtocolDefinition, RuleSet } from '../message/json.js';
import type { Write } from '../message/types.js';
import { depthOf, isWithin, parentOf } from '../rules/context.js';
import { isContextKey, resolveReference, ruleSetsOf } from '../rules/protocol.js';
import type { TenantView } from '../rules/view.js';
import type { Audience, SharedContext } from './protocol.js';

/** Those who hold `role` in `contextId` or beneath it. */
export interface Holders {
  readonly role: string;
  readonly contextId: string;
  /** They get it only if they follow. */
  readonly feed: boolean;
}

export interface Readers {
  readonly protocol: string;
  /** The root record, or '' for a role that holds in the whole protocol. */
  readonly contextId: string;
  readonly members: readonly string[];
  readonly roles: readonly Holders[];
  readonly anyone: boolean;
}

const readRulesOf = ({ $delivery, $actions = [] }: RuleSet): ActionRule[] =>
  $delivery ? $actions.filter(({ can }) => can.includes('read')) : [];

/** What a definition says about delivery. */
interface Policy {
  readonly delivers: boolean;
  /** The paths that are delivered by subscription. */
  readonly feeds: readonly string[];
  /** The roles that read a delivered path, each with the feeds among those. */
  readonly roles: ReadonlyMap<string, readonly string[]>;
  /** The ancestors whose author or recipient reads one. */
  readonly parties: readonly { readonly who: 'author' | 'recipient'; readonly of: string }[];
}

const policies = new WeakMap<ProtocolDefinition, Policy>();

export function policyOf(definition: ProtocolDefinition): Policy {
  let policy = policies.get(definition);
  if (policy) return policy;
  const delivered = [...ruleSetsOf(definition)].filter(([, { $delivery }]) => $delivery);
  const feeds = delivered.flatMap(([path, { $delivery }]) => ($delivery === 'subscribe' ? path : []));
  const roles = new Map<string, string[]>();
  const parties = new Map<string, Policy['parties'][number]>();
  for (const [path, rules] of delivered) {
    for (const { role, who, of } of readRulesOf(rules)) {
      if (role !== undefined) roles.set(role, [...(roles.get(role) ?? []), ...feeds.filter((feed) => feed === path)]);
      else if (of !== undefined && (who === 'author' || who === 'recipient')) parties.set(`${who} ${of}`, { who, of });
    }
  }
  policy = { delivers: delivered.length > 0, feeds, roles, parties: [...parties.values()] };
  policies.set(definition, policy);
  return policy;
}

const cutTo = (contextId: string, depth: number): string => contextId.split('/', depth).join('/');

/** The protocols that a delivering one takes roles from, each with the role's path there. */
export function borrowedRoles(definition: ProtocolDefinition): { protocol: string; path: string }[] {
  return [...policyOf(definition).roles.keys()].flatMap((role) => {
    const { protocol, path } = resolveReference(definition, definition.protocol, role);
    return protocol === undefined || protocol === definition.protocol ? [] : { protocol, path };
  });
}

/** A role of another protocol is the handshake of each one that it reads in, and is part of that one's context. */
export function readersOfBorrowed(
  { contextId = '', descriptor }: Write,
  borrower: ProtocolDefinition,
  owner: string,
): Readers | undefined {
  const { protocol, protocolPath, recipient } = descriptor;
  const role = borrowedRoles(borrower).find((each) => each.protocol === protocol && each.path === protocolPath);
  if (!role || recipient === undefined || recipient === owner) return undefined;
  const root = depthOf(role.path) === 0 ? '' : cutTo(contextId, 1);
  return { protocol: borrower.protocol, contextId: root, members: [recipient], roles: [], anyone: false };
}

/** `write` is the record's newest. `undefined` if it is delivered to nobody. */
export function readersOf(write: Write, view: TenantView): Readers | undefined {
  const { contextId = '', descriptor } = write;
  const { protocol, protocolPath: path = '', recipient } = descriptor;
  if (protocol === undefined) return undefined;
  if (isContextKey(write)) return readersOfKey(write, view);
  const definition = view.version(protocol)?.descriptor.definition;
  const rules = definition && ruleSetsOf(definition).get(path);
  if (!definition || !rules) return undefined;

  const { roles: readingRoles } = policyOf(definition);
  const isMembership = readingRoles.has(path);
  const members = new Set([rules.$delivery || isMembership ? recipient : undefined]);
  const roles: Holders[] = [];
  let anyone = !!rules.$delivery && descriptor.published === true;
  for (const { role, who, of } of readRulesOf(rules)) {
    if (role !== undefined) {
      roles.push({ role, contextId: cutTo(contextId, depthOf(role)), feed: rules.$delivery === 'subscribe' });
    } else if (who === 'anyone') anyone = true;
    else if (of !== undefined) {
      const target = resolveReference(definition, protocol, of).path;
      const ancestor = isWithin(path, target) ? view.ancestor(contextId.split('/')[depthOf(target)] ?? '') : undefined;
      members.add(who === 'author' ? ancestor?.author : ancestor?.descriptor.recipient);
    }
  }
  // The records above a role came with the join handshake, and are kept current.
  for (const role of readingRoles.keys()) {
    if (isWithin(parentOf(role), path)) roles.push({ role, contextId, feed: false });
  }

  const named = [...members].filter((did): did is string => did !== undefined && did !== view.tenant);
  if (named.length + roles.length === 0 && !anyone) return undefined;
  const root = isMembership && depthOf(path) === 0 ? '' : cutTo(contextId, 1);
  return { protocol, contextId: root, members: named, roles, anyone };
}

/** A context's key counts as part of that context, and goes to its recipient alone. */
function readersOfKey({ descriptor: { tags = {}, recipient } }: Write, view: TenantView): Readers | undefined {
  const { protocol, contextId } = tags;
  if (typeof protocol !== 'string' || typeof contextId !== 'string' || !view.ancestor(contextId)) return undefined;
  const definition = view.version(protocol)?.descriptor.definition;
  if (!definition || !policyOf(definition).delivers || recipient === undefined) return undefined;
  return { protocol, contextId, members: recipient === view.tenant ? [] : [recipient], roles: [], anyone: false };
}

type Place = Omit<SharedContext, 'owner'>;

export const isIn = (inner: Place, { protocol, contextId }: Place): boolean =>
  inner.protocol === protocol && (contextId === '' || inner.contextId === contextId);

export function includes(readers: Readers, write: Write, audience: Audience): boolean {
  if (audience.kind === 'member') return readers.members.includes(audience.did);
  if (audience.kind === 'anyone') return readers.anyone;
  const { role, feed, contextId } = audience;
  const isNear = contextId === '' || isWithin(write.contextId, contextId) || isWithin(contextId, write.contextId ?? '');
  return isNear && readers.roles.some((holders) => holders.role === role && holders.feed === feed);
}

/** Whether role holders get it by relay. The nearest record above it with a `delivery` tag overrides its path. */
export function isRelayed(write: Write, above: readonly Write[], view: TenantView): boolean {
  const { protocol = '', protocolPath = '' } = write.descriptor;
  const definition = view.version(protocol)?.descriptor.definition;
  const overrides = above.map(({ descriptor }) => descriptor.tags?.delivery);
  const chosen = overrides.findLast((tag) => tag === 'direct' || tag === 'relay');
  return (chosen ?? (definition && ruleSetsOf(definition).get(protocolPath)?.$delivery)) === 'relay';
}
