/**
 * `MessagesQuery` in the reference's dialect. Its clients keep one cursor for ever and do not look at the status, so
 * a log that is trimmed, restored or new to them must not leave them with nothing.
 */
import { ReplicaError } from '../../base/error.js';
import type { PaginationCursor, ProgressToken } from '../../message/json.js';
import { sortable, StoredMessage, Table, type Tenant, trailingNumber } from '../../replica/index.js';
import { matchesMessagesFilter } from '../../rules/filter.js';
import { invalid } from '../../rules/refusal.js';
import type { Cursors } from '../server/cursors.js';
import { MAX_PAGE_MESSAGES, type MessagesQuery, readLog } from './log-page.js';
import { errorReply, OK, refuse, type Reply } from './reply.js';

interface Page {
  readonly entries: readonly unknown[];
  readonly cursor?: PaginationCursor;
}

const IN_LOG = /^([\w-]+):([\w-]+):([1-9]\d*)$/;
/** A cursor within a listing of stored messages: the token at which the log ended when the listing began. */
const IN_LISTING = /^([\w-]+:[\w-]+:[1-9]\d*):(\w+)$/;
const UNUSABLE_CURSOR = invalid(
  'PaginationCursorInvalid',
  'The cursor is not one that this node gave: ask again without it.',
);

/** A cursor that is refused still gets the first page, with a new cursor. */
export async function listCids(tenant: Tenant, request: MessagesQuery, cursors: Cursors): Promise<Reply> {
  const { cursor } = request.descriptor;
  const first = (): Promise<Page> =>
    tenant.header.trimmed > 0
      ? fromStored(tenant, request, cursors, { position: tenant.log.position, afterId: 0 })
      : fromLog(tenant, request, cursors, 0);
  if (!cursor || !('value' in cursor)) return { status: OK, ...(await first()) };
  try {
    return { status: OK, ...(await pageAfter(tenant, request, cursors, cursor)) };
  } catch (error) {
    if (!(error instanceof ReplicaError) || !['ProgressGap', UNUSABLE_CURSOR.code].includes(error.code)) throw error;
    return { ...errorReply(error), ...(await first()) };
  }
}

async function pageAfter(
  tenant: Tenant,
  request: MessagesQuery,
  cursors: Cursors,
  cursor: PaginationCursor,
): Promise<Page> {
  const [, value, messageCid] = IN_LISTING.exec(String(cursor.value)) ?? [];
  if (!value || !messageCid) return fromLog(tenant, request, cursors, await cursors.resume(tokenIn(cursor)));
  const position = await cursors.resume(tokenIn({ value, messageCid }));
  // One that the filters hide fails like one that is not held, so no guess can be tested.
  const [named] = await tenant.rows.messagesByCid([cursor.messageCid]);
  const [last] = await matching(tenant, request, named?.served ? [named] : []);
  return last ? fromStored(tenant, request, cursors, { position, afterId: last.id }) : refuse(UNUSABLE_CURSOR);
}

async function fromLog(tenant: Tenant, request: MessagesQuery, cursors: Cursors, from: number): Promise<Page> {
  const { entries, last } = await readLog(tenant, request, from, ({ stored, initial }) => {
    if (awaitsData(stored)) return undefined;
    // List the initial write too if it never had its data here: it may have been skipped, and this needs it.
    const isOwed = initial && !initial.state.seen && isMatch(request, initial, initial);
    return [isOwed ? [initial.cid, stored.cid] : [stored.cid], 0];
  });
  return { entries: [...new Set(entries.flat())], ...(last && { cursor: pageCursorOf(cursors.of(last)) }) };
}

/** Whether to skip a write until its data comes: the reference would take it without, and then refuse the full copy. */
const awaitsData = ({ state, hasData }: StoredMessage): boolean =>
  state.initial === true && state.status === 'live' && !hasData;

/** The served messages in their order of arrival. The last page's cursor goes on in the log, from `position`. */
async function fromStored(
  tenant: Tenant,
  request: MessagesQuery,
  cursors: Cursors,
  { position, afterId }: { position: number; afterId: number },
): Promise<Page> {
  const cids: string[] = [];
  for await (const page of tenant.rows.pages(Table.message, sortable(afterId + 1))) {
    const storedMessages = page.map(([id, row]) => StoredMessage.decode(trailingNumber(id), row));
    const served = storedMessages.filter((stored) => stored.served && !awaitsData(stored));
    if (cids.push(...(await matching(tenant, request, served)).map(({ cid }) => cid)) > MAX_PAGE_MESSAGES) break;
  }
  const entries = cids.slice(0, MAX_PAGE_MESSAGES);
  const token = await cursors.at(position);
  if (!token) return { entries };
  const inLog = pageCursorOf(token);
  const last = cids.length > entries.length && entries.at(-1);
  return { entries, cursor: last ? { messageCid: last, value: `${inLog.value}:${inLog.messageCid}` } : inLog };
}

async function matching(
  { rows }: Tenant,
  request: MessagesQuery,
  storedMessages: StoredMessage[],
): Promise<StoredMessage[]> {
  if (request.descriptor.filters.length === 0) return storedMessages;
  const subjects = await rows.subjectsOf(storedMessages);
  return storedMessages.filter((stored, at) => subjects[at] && isMatch(request, stored, subjects[at]));
}

function isMatch({ descriptor: { filters } }: MessagesQuery, stored: StoredMessage, subject: StoredMessage): boolean {
  return (
    filters.length === 0 || filters.some((filter) => matchesMessagesFilter(stored.message, subject.message, filter))
  );
}

function pageCursorOf({ streamId, epoch, position, messageCid }: ProgressToken): PaginationCursor {
  return { messageCid, value: `${streamId}:${epoch}:${position}` };
}

export function tokenIn({ messageCid, value }: PaginationCursor): ProgressToken {
  const [, streamId, epoch, position] = IN_LOG.exec(String(value)) ?? [];
  return streamId && epoch && position ? { streamId, epoch, position, messageCid } : refuse(UNUSABLE_CURSOR);
}
