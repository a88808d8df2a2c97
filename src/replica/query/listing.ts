/** The served messages of one protocol or one context, found through the fold's own indexes. */
import { birthOf } from '../../rules/fold/facts.js';
import { Draft } from '../storage/draft.js';
import { FactCache, protocolNamedBy, squashBucket } from '../fold/fact-cache.js';
import type { StoredMessage } from '../storage/stored-message.js';
import { recordTag, Table, tagOf, trailingNumber } from '../storage/layout.js';
import type { Rows } from '../storage/rows.js';

/** A reader of committed facts. Each has its own cache, so keep it for one page. */
export const committedFacts = (rows: Rows): FactCache => new FactCache('', rows, new Draft(rows));

export async function* protocolMessages(rows: Rows, protocol: string): AsyncGenerator<StoredMessage[]> {
  const facts = committedFacts(rows);
  yield await facts.load((await facts.protocols.fetch(protocol)).versions.map(({ id }) => id));
  for await (const page of rows.listed(Table.dependant + tagOf(protocol))) {
    const served = page.filter((stored) => stored.served);
    const subjects = await rows.subjectsOf(served);
    // Records of another protocol depend on this one if they use its roles.
    yield served.filter((_, at) => subjects[at] && protocolNamedBy(subjects[at].message) === protocol);
  }
}

/** The messages of a record and its descendants. One may come twice, and the users of a grant come with the grant. */
export async function* treeMessages(rows: Rows, recordId: string): AsyncGenerator<StoredMessage[]> {
  const facts = committedFacts(rows);
  const birth = birthOf(await facts.records.fetch(recordId));
  if (!birth) return;
  yield (await facts.load([birth.id])).filter((stored) => stored.served);
  yield* dependantsOf(rows, recordId);
}

/** The newest squash of a group, if it has one. Its record may be deleted. */
export async function lastSquash(rows: Rows, group: string): Promise<StoredMessage[]> {
  const keys = await rows.scan(squashBucket(group), { limit: 1, reverse: true });
  return (await rows.messages(keys.map(([key]) => trailingNumber(key)))).filter((stored) => stored !== undefined);
}

/** `dependantsOfAll` for the records of a group that were placed since a time. */
export async function* groupMessages(rows: Rows, group: string, since?: string): AsyncGenerator<StoredMessage[]> {
  for await (const page of rows.pages(Table.dependant + tagOf(group), since)) {
    const found = await rows.messages(page.map(([key]) => trailingNumber(key)));
    const recordIds = found.flatMap((stored) =>
      stored?.served && stored.message.type === 'RecordsWrite' && stored.message.initial ? stored.message.recordId : [],
    );
    yield* dependantsOfAll(rows, recordIds);
  }
}

/** The later messages of some records, and the messages of their descendants. */
export async function* dependantsOfAll(rows: Rows, recordIds: readonly string[]): AsyncGenerator<StoredMessage[]> {
  const facts = committedFacts(rows);
  await facts.records.load(recordIds);
  const followed = recordIds.filter((recordId) => facts.record(recordId).followed);
  for (const recordId of followed) yield* dependantsOf(rows, recordId);
}

async function* dependantsOf(rows: Rows, recordId: string): AsyncGenerator<StoredMessage[]> {
  for await (const page of rows.listed(Table.dependant + recordTag(recordId))) {
    const served = page.filter((stored) => stored.served);
    yield served;
    const children = served.flatMap(({ message }) =>
      message.type === 'RecordsWrite' && message.initial && message.descriptor.parentId === recordId
        ? message.recordId
        : [],
    );
    yield* dependantsOfAll(rows, children);
  }
}
