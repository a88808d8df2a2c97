/** Fetches the dependencies that pulled messages lack, and names those that pushed messages lack. */
import { own } from '../../base/json.js';
import { type ClosureFailure, lackedByRemote, type MissingCode, missingDependency } from '../../closure/failure.js';
import { ownNeed } from '../../closure/resolver.js';
import { MAX_CLOSURE_ROOTS, type PushReceipt } from '../../wire/protocol/protocol.js';
import { type Context, takeIn } from '../context.js';

/** The most dependencies that are fetched for one request. Repair brings the rest. */
export const MAX_CLOSURE_MESSAGES = 100_000;

/** Fetches the missing dependencies of these stored messages. Returns a failure for each that still lacks one. */
export async function closeOver(context: Context, cids: readonly string[]): Promise<ClosureFailure[]> {
  const { view, remote } = context;
  const failures: ClosureFailure[] = [];
  let open = await view.failuresOf(cids);
  if (open.length === 0) return [];
  while (open.length > 0) {
    const asked = open.slice(0, MAX_CLOSURE_ROOTS).map(({ root }) => root);
    const cutOff = new Map<string, ClosureFailure>();
    for (let skip = 0, more = true; more && skip < MAX_CLOSURE_MESSAGES;) {
      const page = await remote.closure(asked, skip);
      await takeIn(context, page.entries);
      for (const failure of page.failures) cutOff.set(failure.root, failure);
      skip += page.entries.length;
      more = page.more && page.entries.length > 0;
    }

    // What came for these may have closed the others too.
    const still = await view.failuresOf(open.map(({ root }) => root));
    failures.push(...still.filter(({ root }) => asked.includes(root)).map((each) => cutOff.get(each.root) ?? each));
    open = still.filter(({ root }) => !asked.includes(root));
  }

  // Several requests may have brought more than one walk reaches. The limit holds all the same.
  const roots = new Set(cids);
  const tooDeep = (await view.unmet()).filter(({ code, root }) => code === 'ClosureDepthExceeded' && roots.has(root));
  return [...failures, ...tooDeep];
}

/** Set if the remote holds the pushed message as void for want of something. */
export const lackedThere = ({ cid, outcome, refusal }: PushReceipt): ClosureFailure | undefined =>
  outcome === 'void' && refusal?.missing ? lackedByRemote(cid, refusal.missing) : undefined;

const DECIDED_BY: Readonly<Record<string, MissingCode>> = {
  GrantAuthorizationGrantRevoked: 'ClosureGrantRevocationMissing',
  GrantAuthorizationGrantMissing: 'ClosureGrantRevocationMissing',
  ProtocolAuthorizationMatchingRoleRecordNotFound: 'ClosureGrantRevocationMissing',
  MessageRepudiated: 'ClosureGrantRevocationMissing',
  MessageDisplaced: 'ClosureVisibilityFloorMissing',
  Conflict: 'ClosureVisibilityFloorMissing',
  RecordAlreadyGone: 'ClosureVisibilityFloorMissing',
  RecordsWriteNotAllowedAfterDelete: 'ClosureVisibilityFloorMissing',
  ProtocolAuthorizationIncorrectProtocolPath: 'ClosureVisibilityFloorMissing',
  ProtocolAuthorizationRecordLimitExceeded: 'ClosureVisibilityFloorMissing',
  ProtocolAuthorizationSquashBackstop: 'ClosureVisibilityFloorMissing',
};

/**
 * Turns receipts for messages that we serve and the remote does not into closure failures. A message does not say that
 * it was later revoked or hidden, so only a receipt shows that we lack the message that did it.
 */
export async function lackingDeciders(
  { tenant, view }: Context,
  receipts: readonly PushReceipt[],
): Promise<ClosureFailure[]> {
  const failures: ClosureFailure[] = [];
  for (const receipt of receipts) {
    const { cid, refusal } = receipt;
    // A grant that covers a message here and not there has been changed, as by an update that moves it out of reach.
    const isByGrant = receipt.outcome === 'void' && refusal?.code.includes('GrantAuthorization');
    const code = isByGrant ? 'ClosureGrantRevocationMissing' : refusal && own(DECIDED_BY, refusal.code);
    const lacked = lackedThere(receipt);
    const decidedBy = refusal?.decidedBy;
    const [stored, decider] = await tenant.rows.messagesByCid(decidedBy === undefined ? [cid] : [cid, decidedBy]);
    // Any other refusal that names a decider names a version of the protocol.
    if (decidedBy !== undefined && !decider) {
      failures.push(missingDependency(code ?? 'ClosureProtocolMetadataMissing', cid, decidedBy));
    } else if (decidedBy === undefined && code && stored && view.readable) {
      // The remote hides a decider that we may not read, so name the grant, role or record that it acted on.
      const { message } = stored;
      const grantId = message.grantIds[0] ?? message.authorGrant?.id;
      const actedOn = code === 'ClosureGrantRevocationMissing' ? (grantId ?? message.role) : undefined;
      failures.push(missingDependency(code, cid, actedOn ?? ownNeed(stored).key, true));
    } else if (lacked) failures.push(lacked);
  }
  return failures;
}
