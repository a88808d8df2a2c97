import type { Request } from '../../message/types.js';
import { type LogEntry, type LoggedMessage, MAX_PAGE_CHARS, messageEvents, type Tenant } from '../../replica/index.js';

export const MAX_PAGE_MESSAGES = 10_000;
const LOG_PAGE_ENTRIES = 500;

export type MessagesQuery = Request<'MessagesQuery'>;

/** Reads one page of a MessagesQuery from the log. A message with several log entries is listed once in a page. */
export async function readLog<Entry>(
  tenant: Tenant,
  { descriptor }: MessagesQuery,
  from: number,
  show: (logged: LoggedMessage) => [entry: Entry, chars: number] | undefined,
): Promise<{ entries: Entry[]; last?: LogEntry; position: number; drained: boolean }> {
  const limit = Math.min(descriptor.limit ?? Infinity, MAX_PAGE_MESSAGES);
  const head = tenant.log.position;
  const page = new Map<string, Entry>();
  let last: LogEntry | undefined;
  let chars = 0;
  for (let position = from; position < head; position += LOG_PAGE_ENTRIES) {
    const entries = await tenant.log.read(position, Math.min(LOG_PAGE_ENTRIES, head - position));
    for await (const logged of messageEvents(tenant.rows, entries, descriptor.filters)) {
      const shown = page.has(logged.stored.cid) ? undefined : show(logged);
      if (shown) {
        if (page.size >= limit || chars >= MAX_PAGE_CHARS) {
          return { entries: [...page.values()], last, position: last?.position ?? from, drained: false };
        }
        const [entry, size] = shown;
        page.set(logged.stored.cid, entry);
        chars += size;
      }
      last = logged.entry;
    }
  }
  return { entries: [...page.values()], last, position: head, drained: true };
}
