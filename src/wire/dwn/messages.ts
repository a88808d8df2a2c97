/** The served messages: one by its CID, or all in the order of the log. */
import type { PaginationCursor, ProgressToken } from '../../message/json.js';
import type { Request } from '../../message/types.js';
import { protocolNamedBy } from '../../replica/fact-cache.js';
import type { Held } from '../../replica/held.js';
import type { LogEntry } from '../../replica/log-entry.js';
import { MAX_PAGE_CHARS } from '../../replica/query.js';
import { type LoggedMessage, messageEvents } from '../../replica/query-events.js';
import type { Tenant } from '../../replica/tenant.js';
import { protocolsNamedIn } from '../../rules/consent.js';
import { permissionTagOf } from '../../rules/filter.js';
import { checkMessagesAccess, readableLog } from '../../rules/reads.js';
import { invalid } from '../../rules/refusal.js';
import { type Answer, NOT_FOUND, OK, refuse, type Reply } from './reply.js';
import { allowedTo, authorize, logCursors } from './request.js';

export const MAX_PAGE_MESSAGES = 10_000;
const LOG_PAGE_ENTRIES = 500;
const PAGE_CURSOR = /^([\w-]+):([\w-]+):([1-9]\d*)$/;

type MessagesQuery = Request<'MessagesQuery'>;

export async function readMessage(tenant: Tenant, request: Request<'MessagesRead'>): Promise<Answer> {
  const { messageCid } = request.descriptor;
  const [held] = await tenant.rows.heldByCid([messageCid]);
  const [subject] = held?.served ? await tenant.rows.subjectsOf([held]) : [];
  if (!held || !subject) return { reply: { status: NOT_FOUND } };

  const tagged = permissionTagOf(subject.message);
  const protocols = [
    protocolNamedBy(subject.message),
    ...(tagged === undefined ? protocolsNamedIn(subject.message) : [tagged]),
  ];
  await authorize(tenant, request, (view) => {
    const refusals = protocols.map((protocol) => checkMessagesAccess(request, protocol, view));
    return refusals.includes(undefined) ? undefined : refusals.at(-1);
  });
  const entry = { messageCid, message: held.message.json };
  return { reply: { status: OK, entry }, data: held.servesData ? tenant.dataOf(held) : undefined };
}

/** The dialects answer differently. A request is taken for the reference's unless it has a field of Enbox's. */
export async function queryMessages(tenant: Tenant, request: MessagesQuery): Promise<Reply> {
  const { cursor, limit, cidsOnly } = request.descriptor;
  const { mayRead } = await allowedTo(tenant, request, readableLog);
  const cursors = logCursors(tenant, request);
  const from = await cursors.resume(cursor && 'value' in cursor ? tokenIn(cursor) : cursor);
  const isEnbox =
    (cursor && 'position' in cursor) ||
    limit !== undefined ||
    cidsOnly !== undefined ||
    'permissionGrantIds' in request.descriptor;

  if (!isEnbox) {
    const { entries, last } = await readLog(tenant, request, from, ({ held }) => [held.cid, 0]);
    return { status: OK, entries, ...(last && { cursor: pageCursorOf(cursors.of(last)) }) };
  }
  const { entries, position, drained } = await readLog(tenant, request, from, ({ entry, held }) => {
    const summary = {
      seq: cursors.of(entry).position,
      messageCid: held.cid,
      isLatestBaseState: isLatest(held),
      ...(entry.protocol !== undefined && { protocol: entry.protocol }),
    };
    if (cidsOnly || !mayRead) return [summary, entry.protocol?.length ?? 0];
    const fields = messageFields(held);
    return [{ ...summary, ...fields }, held.text.length + (fields.encodedData?.length ?? 0)];
  });
  const next = await cursors.at(position);
  return { status: OK, entries, ...(next && { cursor: next }), drained };
}

/** A served message, with its data beside it if that is small. */
export function messageFields(held: Held): { message: object; encodedData?: string } {
  const { text, encodedData } = held;
  return { message: JSON.parse(text) as object, ...(encodedData !== undefined && held.servesData && { encodedData }) };
}

function isLatest({ state, message }: Held): boolean {
  return state.status === 'live' || message.type === 'RecordsDelete';
}

/** A message that left the served set and came back, or got its data late, is listed once a page. */
async function readLog(
  tenant: Tenant,
  { descriptor }: MessagesQuery,
  from: number,
  show: (logged: LoggedMessage) => [entry: unknown, chars: number],
): Promise<{ entries: unknown[]; last?: LogEntry; position: number; drained: boolean }> {
  const limit = Math.min(descriptor.limit ?? Infinity, MAX_PAGE_MESSAGES);
  const head = tenant.log.position;
  const page = new Map<string, unknown>();
  let last: LogEntry | undefined;
  let chars = 0;
  for (let position = from; position < head; position += LOG_PAGE_ENTRIES) {
    const entries = await tenant.log.read(position, Math.min(LOG_PAGE_ENTRIES, head - position));
    for await (const logged of messageEvents(tenant.rows, entries, descriptor.filters)) {
      if (!page.has(logged.held.cid)) {
        if (page.size >= limit || chars >= MAX_PAGE_CHARS) {
          return { entries: [...page.values()], last, position: last?.position ?? from, drained: false };
        }
        const [entry, size] = show(logged);
        page.set(logged.held.cid, entry);
        chars += size;
      }
      last = logged.entry;
    }
  }
  return { entries: [...page.values()], last, position: head, drained: true };
}

function pageCursorOf({ streamId, epoch, position, messageCid }: ProgressToken): PaginationCursor {
  return { messageCid, value: `${streamId}:${epoch}:${position}` };
}

function tokenIn({ messageCid, value }: PaginationCursor): ProgressToken {
  const [, streamId, epoch, position] = PAGE_CURSOR.exec(String(value)) ?? [];
  if (streamId && epoch && position) return { streamId, epoch, position, messageCid };
  return refuse(invalid('PaginationCursorInvalid', 'The cursor is not one that this node gave: ask again without it.'));
}
