/** Look-ups by record id or protocol, which need no query index. */
import { headsOf, liveWrite, NO_RECORD, type RecordFacts, hidingOf } from '../../rules/fold/facts.js';
import { PROTOCOLS, RECORDS } from '../fold/fact-cache.js';
import type { StoredMessage } from '../storage/stored-message.js';
import { idKey, tagOf } from '../storage/layout.js';
import type { Rows } from '../storage/rows.js';

export async function recordFacts(rows: Rows, recordIds: readonly string[]): Promise<RecordFacts[]> {
  return (await RECORDS.getMany(rows, recordIds.map(idKey))).map((record) => record ?? NO_RECORD);
}

/** A record's current write, if readers may see it. */
export async function visibleWrite(rows: Rows, recordId: string): Promise<StoredMessage | undefined> {
  // An update may land between the two reads, and the record must not seem to be gone.
  for (let tried: number | undefined; ;) {
    const [record = NO_RECORD] = await recordFacts(rows, [recordId]);
    const id = liveWrite(record);
    if (id === undefined || id === tried) return undefined;
    const [stored] = await rows.messages([id]);
    if (stored?.visible) return stored;
    tried = id;
  }
}

/** A record's heads, with the one that shows first. Their data may not have arrived. */
export async function headWrites(rows: Rows, recordId: string): Promise<StoredMessage[]> {
  // An update may land between the two reads.
  for (let tried = ''; ;) {
    const [record = NO_RECORD] = await recordFacts(rows, [recordId]);
    const ids = headsOf(record);
    const heads = (await rows.messages(ids)).filter((stored): stored is StoredMessage => !!stored?.isHead);
    if (heads.length === ids.length || String(ids) === tried) return heads;
    tried = String(ids);
  }
}

/** The last delete of a record that is deleted, and not hidden as well. */
export async function deleteOf(rows: Rows, recordId: string): Promise<StoredMessage | undefined> {
  const [record = NO_RECORD] = await recordFacts(rows, [recordId]);
  const mark = record.marks.findLast(({ kind }) => kind === 'deleted' || kind === 'pruned');
  const [stored] = mark && !hidingOf(record) ? await rows.messages([mark.id]) : [];
  return stored?.served ? stored : undefined;
}

/** For each update or delete, its record's initial write, if that is served. */
export async function initialWritesOf(
  rows: Rows,
  storedMessages: readonly StoredMessage[],
): Promise<(StoredMessage | undefined)[]> {
  const ids = storedMessages.map(({ state }) => (state.initial ? undefined : state.initialId));
  const found = await rows.messages([...new Set(ids.filter((id) => id !== undefined))]);
  const served = new Map(found.filter((stored) => stored?.served).map((stored) => [stored?.id, stored]));
  return ids.map((id) => served.get(id));
}

const VERSION_PAGE_ROWS = 16;

/** The version in force of one protocol, or of each. */
export async function* liveVersions(rows: Rows, protocol?: string): AsyncGenerator<StoredMessage> {
  const start = protocol === undefined ? '' : tagOf(protocol);
  for await (const page of PROTOCOLS.pages(rows, start, VERSION_PAGE_ROWS)) {
    const ids = page.map(([, { versions }]) => versions.at(-1)?.id);
    for (const stored of await rows.messages(ids.filter((id) => id !== undefined))) if (stored?.served) yield stored;
  }
}
