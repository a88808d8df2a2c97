/** Explains why a record or a message is visible, or is not. */
import { quote } from '../../base/error.js';
import { birthOf, firstPlace, hidingOf, newestWrite, type RecordFacts } from '../../rules/fold/facts.js';
import { cidAt } from '../../rules/fold/place.js';
import { justAfter } from '../../store/table.js';
import type { StoredMessage, HeldStatus } from '../storage/stored-message.js';
import { recordTag, Table, trailingNumber } from '../storage/layout.js';
import { refusedMessages } from '../ingest/problems.js';
import type { Tenant } from '../tenant.js';
import type { Snapshot } from '../storage/transaction.js';

const ATTIC_PAGE_MESSAGES = 500;

export type Fate =
  | 'live'
  /** A newer write of its record shows, but had not seen this one. Both are kept. */
  | 'conflict'
  /** A newer write of its record, or a newer version of its protocol, has taken its place. */
  | 'superseded'
  | 'deleted'
  /** An ancestor was pruned. */
  | 'pruned'
  | 'squashed'
  | 'purged'
  /** A role that its recipient already had. */
  | 'duplicate'
  /** Another owner's record that came as evidence, without its data. */
  | 'withheld'
  /** A partial replica once needed it, and no scope keeps it up to date any more. */
  | 'out-of-scope'
  /** Its author's delete erased its data, and has gone void since. */
  | 'erased'
  | 'void'
  /** It waits for a message that it depends on, or for its data. */
  | 'waiting'
  /** Its signature cannot be checked yet. */
  | 'blocked'
  /** Forged or malformed, and so not kept. Or made here for a target that has refused it. */
  | 'refused'
  | 'never-replicated';

export interface Explanation {
  /** What was asked about: a record's id or a message's CID. */
  readonly id: string;
  readonly state: Fate;
  readonly cause: string;
  readonly code?: string;
  /** The CID of the message that decided it. */
  readonly decidedBy?: string;
  /** What it waits for. */
  readonly missing?: { readonly kind: string; readonly id: string };
  /** The message itself, or the record's newest write. */
  readonly cid?: string;
  readonly status?: HeldStatus;
  readonly recordId?: string;
  /** The owner of its context, if that is an accepted one. */
  readonly owner?: string;
}

type Finding = Omit<Explanation, 'id' | 'cid' | 'status' | 'recordId' | 'owner'>;

export async function explain(tenant: Tenant, id: string): Promise<Explanation> {
  const explained = await tenant.inspect(async (txn) => {
    const [byCid] = await txn.rows.messagesByCid([id]);
    const stored = byCid ?? (await writeOfRecord(txn, id));
    return stored && { id, ...(await explainMessage(txn, stored)) };
  });
  if (explained) return explained;

  const refused = (await refusedMessages(tenant.rows)).find(({ cid }) => cid === id);
  if (refused) return { id, state: 'refused', code: refused.code, cause: refused.cause };
  const cause = 'This replica has not been given it, or has dropped it from its attic after the settling window.';
  return { id, state: 'never-replicated', cause };
}

/** What is kept and not served, oldest first: displaced and void messages, and those that wait. */
export async function* explainAttic(tenant: Tenant): AsyncGenerator<Explanation> {
  for (let from: string | undefined = ''; from !== undefined;) {
    const { items, next } = await explainAtticPage(tenant, from);
    yield* items;
    from = next;
  }
}

export function explainAtticPage(tenant: Tenant, from: string): Promise<{ items: Explanation[]; next?: string }> {
  return tenant.inspect(async (txn) => {
    const keys = (await txn.rows.scan(Table.attic, { gte: from, limit: ATTIC_PAGE_MESSAGES })).map(([key]) => key);
    const items: Explanation[] = [];
    for (const stored of await txn.facts.load(keys.map(trailingNumber))) {
      if (!stored.served) items.push({ id: stored.cid, ...(await explainMessage(txn, stored)) });
    }
    const last = keys[ATTIC_PAGE_MESSAGES - 1];
    return { items, next: last && justAfter(last) };
  });
}

/** A record's newest valid write, or else any stored write of it. */
async function writeOfRecord({ facts, rows }: Snapshot, recordId: string): Promise<StoredMessage | undefined> {
  const record = await facts.records.fetch(recordId);
  const [known] = await facts.load([newestWrite(record)?.id ?? record.parked ?? 0]);
  if (known) return known;

  let found: StoredMessage | undefined;
  for (const list of [Table.dependant + recordTag(recordId), Table.blocked]) {
    for await (const page of rows.listed(list)) {
      const own = page.filter(({ message }) => message.type !== 'ProtocolsConfigure' && message.recordId === recordId);
      const initial = own.find(({ state }) => state.initial);
      if (initial) return initial;
      found ??= own[0];
    }
  }
  return found;
}

export async function explainMessage({ facts }: Snapshot, stored: StoredMessage): Promise<Omit<Explanation, 'id'>> {
  const { message, cid, state } = stored;
  const about = {
    cid,
    status: state.status,
    recordId: message.type === 'ProtocolsConfigure' ? undefined : message.recordId,
    ...(state.owner !== undefined && { owner: state.owner }),
  };
  if (state.lost && !stored.valid) return { ...about, ...findingOf(state.lost) };
  if (!stored.valid) return { ...about, ...whyNotValid(stored) };
  if (message.type !== 'ProtocolsConfigure')
    return { ...about, ...fateIn(await facts.records.fetch(message.recordId), stored) };

  const { versions } = await facts.fetchProtocol(message.descriptor.definition.protocol, state.owner);
  const newest = cidAt(versions.at(-1)?.place ?? '');
  if (newest === cid) return { ...about, state: 'live', decidedBy: cid, cause: "It is its protocol's newest version." };
  return { ...about, state: 'superseded', decidedBy: newest, cause: 'Its protocol has a newer version.' };
}

const findingOf = ({ state, code, cause, decidedBy }: Finding): Finding => ({ state, code, cause, decidedBy });

function whyNotValid({ state: { status, refusal, formerOwner }, cid }: StoredMessage): Finding {
  if (status === 'sent') return { state: 'waiting', cause: 'It was sent to another tenant, and has not come back.' };
  if (!refusal) return waitingForData(cid);
  if (formerOwner !== undefined) {
    const cause = `It is in a context of ${quote(formerOwner)} that the tenant no longer accepts.`;
    return { state: 'void', code: 'ConsentWithdrawn', cause };
  }
  const { code, cause, decidedBy, missing } = refusal;
  return { state: status === 'blocked' ? status : missing ? 'waiting' : 'void', code, cause, decidedBy, missing };
}

function waitingForData(cid: string): Finding {
  return {
    state: 'waiting',
    code: 'DataMissing',
    cause: 'Its data has not arrived.',
    missing: { kind: 'data', id: cid },
  };
}

const HIDING_CAUSES = {
  pruned: 'One of its ancestors was pruned.',
  squashed: 'A squash took its place, or that of an ancestor.',
  purged: 'A record limit purged it, or an ancestor, for a newer record.',
};

function fateIn(record: RecordFacts, stored: StoredMessage): Finding {
  const hiding = hidingOf(record);
  const deleted = firstPlace(record, 'deleted', 'pruned');
  const ended = firstPlace(record, 'ended');
  const duplicateOf = birthOf(record)?.duplicateOf;
  const newest = cidAt(newestWrite(record)?.key ?? '');
  if (deleted) return { state: 'deleted', decidedBy: cidAt(deleted), cause: 'The record was deleted.' };
  if (ended)
    return {
      state: 'deleted',
      decidedBy: cidAt(ended),
      cause: 'Another copy of this role was deleted, which ends all.',
    };
  if (hiding) return { state: hiding.how, decidedBy: cidAt(hiding.place), cause: HIDING_CAUSES[hiding.how] };
  if (duplicateOf) return { state: 'duplicate', decidedBy: duplicateOf, cause: 'Its recipient already had this role.' };
  if (stored.state.status === 'conflict')
    return { state: 'conflict', decidedBy: newest, cause: 'Its record has a newer write, which had not seen it.' };
  if (newest !== stored.cid) return { state: 'superseded', decidedBy: newest, cause: 'Its record has a newer write.' };
  if (stored.state.erased)
    return { state: 'erased', cause: 'Its author deleted it, which erased its data. That delete has gone void since.' };
  if (stored.state.leftover)
    return { state: 'out-of-scope', decidedBy: newest, cause: "No link's scope keeps it up to date any more." };
  if (stored.isWithheld)
    return { state: 'withheld', cause: "It is another owner's record, which this tenant may not read." };
  return stored.hasData
    ? { state: 'live', decidedBy: newest, cause: "It is its record's newest write." }
    : waitingForData(newest);
}
