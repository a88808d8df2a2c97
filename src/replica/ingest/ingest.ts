/** The way in for what we pull, import, or are pushed by the tenant: the fold alone judges it. */
import { encodeMultikey } from '../../identity/multikey.js';
import { birthOf } from '../../rules/fold/facts.js';
import { judgeHeld } from '../fold/fold.js';
import type { Held } from '../storage/stored-message.js';
import {
  type Candidate,
  changesWithheld,
  isCandidate,
  lacksTerms,
  type Prepared,
  type Receipt,
  WITHOUT_TERMS,
} from './incoming.js';
import { noteArrival } from '../fold/late-arrivals.js';
import { Table, tagOf } from '../storage/layout.js';
import { noteRefusal } from './problems.js';
import type { Transaction } from '../storage/transaction.js';

interface Admitted {
  readonly held: Held;
  readonly isNew: boolean;
  /** It entered the fold, or got its data. */
  readonly hasChanged: boolean;
}

/** For each item, its receipt or its place in the store. Verdicts are final only once the fold has settled. */
export async function admit(
  txn: Transaction,
  prepared: readonly Prepared[],
  via: string | undefined,
): Promise<(Receipt | Admitted)[]> {
  const candidates = prepared.filter(isCandidate);
  const [ids] = await Promise.all([
    txn.idsOf(candidates.map(({ message }) => message.cid)),
    txn.facts.prefetch(candidates.map(({ message }) => message)),
  ]);
  const heldByCid = new Map((await txn.facts.load(ids.filter((id) => id !== undefined))).map((h) => [h.cid, h]));

  const entering = new Set<Held>();
  const admitted = prepared.map((each) => {
    if (!isCandidate(each)) return noteRefusal(txn, each);
    const { message } = each;
    let held = heldByCid.get(message.cid);
    if (lacksTerms(each) && (!held || lacksTerms(held))) {
      return noteRefusal(txn, { cid: message.cid, outcome: 'refused', refusal: WITHOUT_TERMS });
    }

    const isNew = !held;
    if (!held) heldByCid.set(message.cid, (held = txn.add(message, via)));
    if (isNew && each.budget) held.state.budget = each.budget;
    // A device also pushes what it has pulled elsewhere, and that has been delivered from there.
    if (isNew && each.fresh && message.author === txn.header.did) held.state.fresh = true;
    if (changesWithheld(each, held)) txn.touch(held).held.state.withheld = each.withheld || undefined;
    const hasChanged = attach(txn, held, each, via) || !(held.inFold || entering.has(held));
    if (noteArrival(txn, held, each.arrived, isNew) && held.inFold) entering.add(held);
    if (held.inFold) return { held, isNew, hasChanged };
    if (each.blockedBy) Object.assign(txn.touch(held).held.state, { status: 'blocked', refusal: each.blockedBy });
    else entering.add(held);
    return { held, isNew, hasChanged };
  });

  // In the fold's order, most messages are judged once.
  for (const held of [...entering].sort((a, b) => (a.key < b.key ? -1 : 1))) {
    await unparkFor(txn, held.message);
    await judgeHeld(txn, held);
  }
  return admitted;
}

/** Gives a held message the candidate's data, if it has none. Returns whether it did. */
export function attach(txn: Transaction, held: Held, candidate: Candidate, via?: string): boolean {
  for (const { keyId, key } of candidate.keys ?? []) {
    const multikey = encodeMultikey(key);
    txn.draft.setIn(Table.key + tagOf(keyId), multikey, keyId);
  }
  if (held.hasData || (candidate.encodedData === undefined && !candidate.blob)) return false;
  txn.touch(held);
  held.encodedData = candidate.encodedData;
  held.state.blob = candidate.blob?.blobId;
  held.state.withheld = undefined;
  held.state.via = via;
  return true;
}

/** A parked initial write joins the fold with its record's next message. Returns whether it did. */
export async function unparkFor(txn: Transaction, message: Candidate['message']): Promise<boolean> {
  if (message.type === 'ProtocolsConfigure') return false;
  const record = txn.facts.record(message.recordId);
  if (record.parked === undefined) return false;
  const [parked] = await txn.facts.load([record.parked]);
  const isSuccessor = message.type === 'RecordsDelete' || !message.initial;
  if (parked && parked.cid !== message.cid && (!isSuccessor || lacksTerms(parked))) return false;

  txn.facts.records.set(message.recordId, { ...record, parked: undefined });
  if (!parked || parked.cid === message.cid || birthOf(record)) return false;
  await judgeHeld(txn, parked);
  return true;
}

export function receiptFor({ held, isNew, hasChanged }: Admitted): Receipt {
  const { cid, status, refusal } = held.state;
  if (status === 'void' || status === 'blocked' || status === 'parked') return { cid, outcome: status, refusal, isNew };
  const wantsData = held.lacksData;
  return { cid, outcome: hasChanged ? 'stored' : 'known', isNew, displaced: status === 'displaced', wantsData };
}
