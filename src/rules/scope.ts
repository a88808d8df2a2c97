import { toHex } from '../base/bytes.js';
import { quote, ReplicaError } from '../base/error.js';
import { isObject } from '../base/json.js';
import { sha256 } from '../crypto/hash.js';
import type { Operation } from '../message/types.js';
import { normalizeUrl } from '../message/url.js';
import { isWithin } from './context.js';

/** The part of a tenant that a link syncs. The messages that this part depends on are synced with it. */
export interface SyncScope {
  readonly kind: 'global' | 'protocol' | 'subset';
  readonly protocol?: string;
  readonly protocolPathPrefixes?: readonly string[];
  readonly contextIdPrefixes?: readonly string[];
  /** Syncs encrypted records without requiring their keys. */
  readonly opaque?: boolean;
}

const MAX_SCOPE_PREFIXES = 1_000;
const MAX_PREFIX_CHARS = 1_000;
const FIELDS = ['kind', 'protocol', 'protocolPathPrefixes', 'contextIdPrefixes', 'opaque'];
const PREFIX = /^[\w$]+(?:\/[\w$]+)*$/;

const invalidScope = (why: string): ReplicaError =>
  new ReplicaError('ScopeInvalid', `The scope is not valid: ${why}.`, { status: 400 });

/** Returns the canonical form of a scope, or throws if it is invalid. `kind` may be left out. */
export function canonicalScope(value: unknown): SyncScope {
  if (!isObject(value)) throw invalidScope('it must be an object');
  const unknown = Object.keys(value).find((field) => !FIELDS.includes(field));
  if (unknown !== undefined) throw invalidScope(`it has no field ${quote(unknown)}`);
  const { kind, protocol, opaque } = value;
  if (kind !== undefined && kind !== 'global' && kind !== 'protocol' && kind !== 'subset') {
    throw invalidScope('kind must be global, protocol or subset');
  }
  if (opaque !== undefined && typeof opaque !== 'boolean') throw invalidScope('opaque must be true or false');

  const protocolPathPrefixes = canonicalPrefixes(value.protocolPathPrefixes, 'path');
  const contextIdPrefixes = canonicalPrefixes(value.contextIdPrefixes, 'context');
  const hasPrefixes = protocolPathPrefixes !== undefined || contextIdPrefixes !== undefined;
  if (protocol === undefined && !hasPrefixes && (kind ?? 'global') === 'global') return { kind: 'global' };
  if (kind === 'global') throw invalidScope('a global scope has no filter');
  if (typeof protocol !== 'string' || protocol === '') throw invalidScope('it needs a protocol');
  if (kind === 'protocol' && hasPrefixes) throw invalidScope('only a subset has prefixes');
  return {
    kind: hasPrefixes ? 'subset' : 'protocol',
    protocol: normalizeUrl(protocol),
    ...(protocolPathPrefixes && { protocolPathPrefixes }),
    ...(contextIdPrefixes && { contextIdPrefixes }),
    ...(opaque && { opaque }),
  };
}

/** The prefixes, sorted, without those that another one covers. An empty list constrains nothing. */
function canonicalPrefixes(value: unknown, what: string): string[] | undefined {
  if (value === undefined) return undefined;
  if (!Array.isArray(value) || value.length > MAX_SCOPE_PREFIXES) {
    throw invalidScope(`its ${what} prefixes must be a list of at most ${MAX_SCOPE_PREFIXES}`);
  }
  const given = value.map((each: unknown) => {
    const prefix = typeof each === 'string' ? each.replace(/\/$/, '') : '';
    if (prefix.length <= MAX_PREFIX_CHARS && PREFIX.test(prefix)) return prefix;
    throw invalidScope(
      `${quote(String(JSON.stringify(each)))} is not a ${what} prefix: names joined by /, no wildcards`,
    );
  });
  const prefixes = [...new Set(given)].sort();
  const kept = prefixes.filter((prefix) => !prefixes.some((other) => other !== prefix && isWithin(prefix, other)));
  return kept.length > 0 ? kept : undefined;
}

/** The id of a canonical scope. It relies on the fixed order of that form's fields. */
export function scopeIdOf(scope: SyncScope): string {
  return toHex(sha256(JSON.stringify(scope)));
}

/** Whether a message is in the scope. `subject` is the message, or for a delete its record's initial write. */
export function matchesScope(scope: SyncScope, subject: Operation): boolean {
  if (scope.kind === 'global') return true;
  if (subject.type === 'ProtocolsConfigure') {
    return scope.kind === 'protocol' && subject.descriptor.definition.protocol === scope.protocol;
  }
  if (subject.type !== 'RecordsWrite') return false;
  const { protocol, protocolPath: path } = subject.descriptor;
  return matchesWholeGroup(scope, { protocol, path, context: subject.contextId });
}

/** Whether every record of a path in this context matches. */
export function matchesWholeGroup(
  scope: SyncScope,
  group: { protocol: string | undefined; path: string | undefined; context: string | undefined },
): boolean {
  const isUnder = (value: string | undefined, prefixes: readonly string[] | undefined): boolean =>
    !prefixes || prefixes.some((prefix) => isWithin(value, prefix));
  return (
    group.protocol === scope.protocol &&
    isUnder(group.path, scope.protocolPathPrefixes) &&
    isUnder(group.context, scope.contextIdPrefixes)
  );
}
