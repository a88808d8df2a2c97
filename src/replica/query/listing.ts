/** The served messages of one protocol or one context, found through the fold's own indexes. */
import { birthOf } from '../../rules/fold/facts.js';
import { Draft } from '../storage/draft.js';
import { FactCache, protocolNamedBy } from '../fold/fact-cache.js';
import type { StoredMessage } from '../storage/stored-message.js';
import { recordTag, Table, tagOf } from '../storage/layout.js';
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

async function* dependantsOf(rows: Rows, recordId: string): AsyncGenerator<StoredMessage[]> {
  for await (const page of rows.listed(Table.dependant + recordTag(recordId))) {
    const served = page.filter((stored) => stored.served);
    yield served;
    const children = served.flatMap(({ message }) =>
      message.type === 'RecordsWrite' && message.initial && message.descriptor.parentId === recordId
        ? message.recordId
        : [],
    );
    const facts = committedFacts(rows);
    await facts.records.load(children);
    const followed = children.filter((child) => facts.record(child).followed);
    for (const child of followed) yield* dependantsOf(rows, child);
  }
}
