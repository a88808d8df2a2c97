/** Keeps what this replica has sent to another tenant, until it comes back from there or turns out to be lost. */
import type { Operation, Write } from '../../message/types.js';
import { parentOf } from '../../rules/context.js';
import { type Facts, headsOf } from '../../rules/fold/facts.js';
import { ViewAt } from '../../rules/fold/view-at.js';
import { ruleSetsOf } from '../../rules/protocol.js';
import { messageByCid } from '../fold/late-arrivals.js';
import { copyData, dropData, hasDataFor } from '../fold/publish.js';
import { dropJournals } from '../fold/traces.js';
import { Table } from '../storage/layout.js';
import type { Loss, StoredMessage } from '../storage/stored-message.js';
import type { Transaction } from '../storage/transaction.js';
import { isInAcceptedContext, markLost, wasSeen } from './losses.js';

const NOT_SERVED: Loss = {
  state: 'void',
  code: 'NotServedByTarget',
  cause: 'Its target accepted it, but does not serve it any more.',
};

/** A message on which its target has given its verdict. */
interface SentMessage {
  readonly message: Operation;
  readonly target: string;
  readonly encodedData?: string;
  readonly blob?: string;
  /** The CID of the last message for the same record that was accepted before it. */
  readonly follows?: string;
  readonly refusal?: { readonly code: string; readonly cause: string };
}

export interface SentWrites {
  /** Takes over a write that was sent to another tenant, with its data. */
  keepSent(sent: SentMessage): Promise<void>;
}

export async function keepSent(txn: Transaction, sent: SentMessage): Promise<void> {
  const { message: write, target, refusal } = sent;
  const previous = await messageByCid(txn, sent.follows);
  if (!refusal) await releaseHiddenBy(txn, write, target);
  if (write.type === 'RecordsWrite') await keepWrite(txn, write, sent, previous);
  if (refusal) return;
  if (previous) release(txn, previous);
  if (write.type === 'RecordsDelete') await dropJournals(txn, [write.recordId]);
}

/**
 * Stops awaiting a write that its own maker has replaced, deleted or hidden. Unless it has come back, its data goes now:
 * it is outside the fold, so no later delete would reach it.
 */
function release(txn: Transaction, stored: StoredMessage): void {
  const { state } = txn.touch(stored).stored;
  state.sent = undefined;
  if (state.status === 'sent' && !state.lost) dropData(stored);
}

async function keepWrite(txn: Transaction, write: Write, sent: SentMessage, previous?: StoredMessage): Promise<void> {
  const { target, refusal } = sent;
  // A delivery may have brought it back before the verdict.
  const known = await messageByCid(txn, write.cid);
  const stored = known ?? txn.add(write, undefined);
  const { state } = txn.touch(stored).stored;
  if (!known) Object.assign(state, { status: 'sent', owner: target });
  state.local = true;

  if (!stored.hasData && !state.withheld) {
    [stored.encodedData, state.blob] = [sent.encodedData, sent.blob];
    const heads = await txn.facts.load(headsOf(await txn.facts.records.fetch(write.recordId)));
    const donor = [previous, ...heads].find((each) => each && hasDataFor(each, write));
    if (donor && !stored.hasData) copyData(donor, stored);
  }

  if (refusal && !known) return markLost(txn, stored, { state: 'refused', code: refusal.code, cause: refusal.cause });
  state.sent = { at: txn.now };
}

/** Stops awaiting the writes that their own maker has since pruned or squashed at the target. */
async function releaseHiddenBy(txn: Transaction, hider: Operation, target: string): Promise<void> {
  const isPrune = hider.type === 'RecordsDelete' && hider.descriptor.prune;
  if (!isPrune && !(hider.type === 'RecordsWrite' && 'squash' in hider.descriptor)) return;
  const isHidden = ({ contextId = '', descriptor }: Write): boolean => {
    if (hider.type !== 'RecordsWrite') return contextId.split('/').includes(hider.recordId);
    const { protocol, protocolPath } = hider.descriptor;
    const parent = parentOf(hider.contextId ?? '');
    const isBelow = `${descriptor.protocolPath}/`.startsWith(`${protocolPath}/`) && contextId.startsWith(parent);
    return isBelow && descriptor.protocol === protocol;
  };
  for await (const page of txn.rows.listed(Table.sent)) {
    const hidden = page.filter(
      ({ message, state }) => state.owner === target && message.type === 'RecordsWrite' && isHidden(message),
    );
    for (const stored of await txn.facts.load(hidden.map(({ id }) => id))) release(txn, stored);
  }
}

/** Judges an accepted write that has not come back. `isOverdue`: it would be here by now if its owner served it. */
export async function reviewSent(txn: Transaction, stored: StoredMessage, isOverdue: boolean): Promise<void> {
  const { message: write, state } = stored;
  const { sent, owner } = state;
  if (write.type !== 'RecordsWrite' || !sent || owner === undefined) return;
  if (await wasSeen(txn, stored)) {
    txn.touch(stored).stored.state.sent = undefined;
  } else if (isOverdue && (await txn.facts.ask((facts) => isDueBack(facts, write, owner)))) {
    markLost(txn, stored, NOT_SERVED);
  }
}

/** What a target has said of an accepted write. `isLast`: it will not be asked again. */
export interface TargetAnswer {
  readonly stands: boolean;
  readonly isLast: boolean;
}

export async function noteAnswer(txn: Transaction, stored: StoredMessage, answer: TargetAnswer): Promise<void> {
  const { sent } = stored.state;
  if (!sent) return;
  if (!answer.stands && !(await wasSeen(txn, stored))) return markLost(txn, stored, NOT_SERVED);
  txn.touch(stored).stored.state.sent = answer.isLast ? undefined : { ...sent, askedAt: txn.now };
}

/** Whether the owner delivers the write to its author, who has accepted its context. */
function isDueBack(facts: Facts, write: Write, owner: string): boolean {
  const { protocol, protocolPath = '' } = write.descriptor;
  if (protocol === undefined || !isInAcceptedContext(facts, write, owner)) return false;
  const definition = ViewAt.current(facts, '', owner).version(protocol)?.descriptor.definition;
  const { $delivery, $actions = [] } = (definition && ruleSetsOf(definition).get(protocolPath)) ?? {};
  const readers = $delivery ? $actions.filter(({ can }) => can.includes('read')) : [];
  return readers.some(({ role, who, of }) => (role ? role === write.role : who === 'author' && of === protocolPath));
}
