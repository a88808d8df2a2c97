/** What a filter matches. The indexes only propose candidates: these functions decide. */
import { own } from '../base/json.js';
import type { DateRange, MessagesFilter, RecordsFilter, TagFilter, TagValue, ValueRange } from '../message/json.js';
import { isPermissionsProtocol } from '../message/permissions.js';
import type { Operation, Write } from '../message/types.js';
import { isWithin } from './context.js';

/** A records filter. `homeOnly` leaves out accepted contexts, to which the tenant's own rules give no access. */
export type Selection = RecordsFilter & { readonly homeOnly?: true };

/** Whether the write matches. `owner` is the owner of the write's realm, if it is not at home. */
export function selects(selection: Selection, write: Write, owner: string | undefined): boolean {
  return !(selection.homeOnly && owner !== undefined) && matchesFilter(write, selection);
}

export function matchesFilter(write: Write, filter: RecordsFilter): boolean {
  const { descriptor } = write;
  return (
    is(descriptor.protocol, filter.protocol) &&
    is(descriptor.protocolPath, filter.protocolPath) &&
    is(descriptor.schema, filter.schema) &&
    is(descriptor.parentId, filter.parentId) &&
    is(descriptor.dataFormat, filter.dataFormat) &&
    is(descriptor.dataCid, filter.dataCid) &&
    is(descriptor.published === true, filter.published) &&
    is(write.recordId, filter.recordId) &&
    is(write.attester, filter.attester) &&
    isAmong(write.author, filter.author) &&
    isAmong(descriptor.recipient, filter.recipient) &&
    (filter.contextId === undefined || isWithin(write.contextId, filter.contextId)) &&
    (filter.dataSize === undefined || isInRange(descriptor.dataSize, filter.dataSize)) &&
    isInPeriod(descriptor.dateCreated, filter.dateCreated) &&
    isInPeriod(descriptor.datePublished, filter.datePublished) &&
    isInPeriod(descriptor.messageTimestamp, filter.dateUpdated) &&
    Object.entries(filter.tags ?? {}).every(([name, wanted]) => matchesTag(own(descriptor.tags, name), wanted))
  );
}

/**
 * Whether a message matches. `subject` is the message, or for a delete its record's initial write. A filter with a
 * protocol also matches the permissions for that protocol and, if it has a prefix, the protocol's versions.
 */
export function matchesMessagesFilter(message: Operation, subject: Operation, filter: MessagesFilter): boolean {
  const { protocol, protocolPathPrefix, contextIdPrefix } = filter;
  const { descriptor } = message;
  if (!isInPeriod(descriptor.messageTimestamp, filter.messageTimestamp)) return false;
  if (protocol !== undefined && permissionTagOf(subject) === protocol) return true;

  const isKind = is(descriptor.interface, filter.interface) && is(descriptor.method, filter.method);
  if (subject.type === 'ProtocolsConfigure') {
    const hasPrefix = protocolPathPrefix !== undefined || contextIdPrefix !== undefined;
    const named = subject.descriptor.definition.protocol;
    return hasPrefix ? named === protocol : isKind && is(named, protocol);
  }
  return (
    isKind &&
    subject.type === 'RecordsWrite' &&
    is(subject.descriptor.protocol, protocol) &&
    (protocolPathPrefix === undefined || isWithin(subject.descriptor.protocolPath, protocolPathPrefix)) &&
    (contextIdPrefix === undefined || isWithin(subject.contextId, contextIdPrefix))
  );
}

/** The protocol that a permission request, grant or revocation is for. */
export function permissionTagOf(message: Operation): string | undefined {
  if (message.type !== 'RecordsWrite' || !isPermissionsProtocol(message.descriptor.protocol)) return undefined;
  const tag = message.descriptor.tags?.protocol;
  return typeof tag === 'string' ? tag : undefined;
}

/** The DIDs that an `author` or `recipient` filter allows. None means any. */
export function didsIn(wanted: RecordsFilter['author']): readonly string[] {
  return typeof wanted === 'string' ? [wanted] : (wanted ?? []);
}

export function isAmong(did: string | undefined, wanted: RecordsFilter['author']): boolean {
  const dids = didsIn(wanted);
  return dids.length === 0 || (did !== undefined && dids.includes(did));
}

/** A tag's value as a list. A filter matches the tag if it matches any item. */
export function itemsOf(tag: TagValue): readonly (string | number | boolean)[] {
  return typeof tag === 'object' ? tag : [tag];
}

function is<T>(value: T | undefined, wanted: T | undefined): boolean {
  return wanted === undefined || value === wanted;
}

function isInPeriod(date: string | undefined, period: DateRange | undefined): boolean {
  return period === undefined || (date !== undefined && isInRange(date, { gte: period.from, lt: period.to }));
}

function matchesTag(tag: TagValue | undefined, wanted: TagFilter): boolean {
  return (
    tag !== undefined &&
    itemsOf(tag).some((item) => {
      if (typeof wanted !== 'object') return item === wanted;
      if ('startsWith' in wanted) return typeof item === 'string' && item.startsWith(wanted.startsWith);
      return typeof item !== 'boolean' && isInRange(item, wanted);
    })
  );
}

/** Text and numbers have no order between them, so a bound of the other type is never met. */
function isInRange<T extends string | number>(value: T, { gt, gte, lt, lte }: ValueRange<T>): boolean {
  const meets = (bound: T | undefined, holds: (bound: T) => boolean): boolean =>
    bound === undefined || (typeof bound === typeof value && holds(bound));
  return (
    meets(gt, (bound) => value > bound) &&
    meets(gte, (bound) => value >= bound) &&
    meets(lt, (bound) => value < bound) &&
    meets(lte, (bound) => value <= bound)
  );
}
