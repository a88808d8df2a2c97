/** From log entries to what subscribers are told. An entry is history; its message's present state decides. */
import { slices } from '../../base/lists.js';
import type { MessagesFilter, RecordsFilter } from '../../message/json.js';
import { isPermissionsProtocol } from '../../message/permissions.js';
import { matchesMessagesFilter, selects } from '../../rules/filter.js';
import type { Held } from '../storage/stored-message.js';
import { isNews, type LogEntry, type RecordEvent } from '../log/entry.js';
import { initialWritesOf, recordFacts } from './lookup.js';
import { LOAD_BATCH_MESSAGES } from './search.js';
import type { Rows } from '../storage/rows.js';

export interface LoggedMessage {
  readonly entry: LogEntry;
  readonly held: Held;
  /** For an update or a delete: its record's initial write. */
  readonly initial: Held | undefined;
}

/** With `withdraw`, `held` is the write that vanished. It may lie in the attic, so readers get only its ids. */
export interface RecordChange extends LoggedMessage {
  readonly type: RecordEvent;
}

/** The changes to records that match any of the filters. A write that has been replaced since is left out. */
export async function* recordEvents(
  rows: Rows,
  entries: readonly LogEntry[],
  filters: readonly RecordsFilter[],
): AsyncGenerator<RecordChange> {
  const isMatch = (held: Held | undefined): boolean => {
    const message = held?.message;
    const owner = held?.state.owner ?? held?.state.formerOwner;
    return message?.type === 'RecordsWrite' && filters.some((filter) => selects(filter, message, owner));
  };
  const mayMatch = (entry: LogEntry): boolean => entry.event !== undefined && filters.some(isOpenTo(entry));

  for await (const logged of load(rows, entries.filter(mayMatch))) {
    const { entry, held, initial } = logged;
    const type = entry.event;
    if (type === 'unpublish' && !held.visible && isMatch(held) && !isMatch(await lastUpdate(rows, held))) {
      yield { ...logged, type: 'withdraw' };
    }
    if (type === undefined || type === 'unpublish') continue;
    const isTold =
      type === 'delete'
        ? held.served && initial && (isMatch(initial) || isMatch(await lastUpdate(rows, initial)))
        : (held.visible || type === 'withdraw') && isMatch(held);
    if (isTold) yield { ...logged, type };
  }
}

/** The served messages that the entries bring news of, and that match any of the filters. No filter means all. */
export async function* messageEvents(
  rows: Rows,
  entries: readonly LogEntry[],
  filters: readonly MessagesFilter[],
): AsyncGenerator<LoggedMessage> {
  const mayMatch = (entry: LogEntry): boolean =>
    isNews(entry) && (filters.length === 0 || isPermissionsProtocol(entry.protocol) || filters.some(isOpenTo(entry)));
  const isMatch = ({ held: { message }, initial }: LoggedMessage): boolean => {
    const subject = message.type === 'RecordsDelete' ? initial?.message : message;
    return subject !== undefined && filters.some((filter) => matchesMessagesFilter(message, subject, filter));
  };

  for await (const logged of load(rows, entries.filter(mayMatch))) {
    if (logged.held.served && (filters.length === 0 || isMatch(logged))) yield logged;
  }
}

function isOpenTo(entry: LogEntry): (filter: { readonly protocol?: string }) => boolean {
  return ({ protocol }) => protocol === undefined || protocol === entry.protocol;
}

/** The newest update of a write's record. A record that matched only once it was updated has its delete told too. */
async function lastUpdate(rows: Rows, { message }: Held): Promise<Held | undefined> {
  const [record] = message.type === 'RecordsWrite' ? await recordFacts(rows, [message.recordId]) : [];
  return record?.update && (await rows.held([record.update.id]))[0];
}

async function* load(rows: Rows, entries: readonly LogEntry[]): AsyncGenerator<LoggedMessage> {
  for (const batch of slices(entries, LOAD_BATCH_MESSAGES)) {
    const helds = await rows.held(batch.map(({ id }) => id));
    const kept = batch.flatMap((entry, at) => (helds[at] ? [{ entry, held: helds[at] }] : []));
    const initials = await initialWritesOf(
      rows,
      kept.map(({ held }) => held),
    );
    yield* kept.map((each, at) => ({ ...each, initial: initials[at] }));
  }
}
