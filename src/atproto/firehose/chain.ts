/** Follows one account's chain of commits. The caller keeps the head, and decides what a break leads to. */
import { equalBytes } from '../../base/bytes.js';
import type { Clock } from '../../base/clock.js';
import { quote, ReplicaError, expected } from '../../base/error.js';
import type { Identities } from '../identities.js';
import type { Commit } from '../repo/commit.js';
import { type CommitSignatures, signatureInvalid } from '../repo/signature.js';
import type { RepoEvent } from './frames.js';
import {
  checkChain,
  checkRevTime,
  inspectCommit,
  type InspectedCommit,
  type InspectedSync,
  inspectSync,
  type RepoState,
} from './verify.js';

export interface ChainOptions {
  readonly identities: Identities;
  readonly signatures: CommitSignatures;
  readonly clock: Clock;
  readonly lenient?: boolean;
}

/** A message that is well formed, and signed by its account. */
export type Authentic = InspectedCommit | InspectedSync;

export const isCommit = (message: Authentic): message is InspectedCommit => 'ops' in message;

/** Checks a commit's signature. A mismatch resolves the DID again, since the key may have been rotated. */
async function checkSigner(commit: Commit, { identities, signatures }: ChainOptions): Promise<void> {
  const { key } = await identities.resolve(commit.did);
  if (await signatures.holds(commit, key)) return;
  const { key: fresh } = await identities.resolve(commit.did, { refresh: true });
  if (equalBytes(fresh.bytes, key.bytes) || !(await signatures.holds(commit, fresh))) {
    throw signatureInvalid(commit, fresh);
  }
}

/** Checks a fetched repository's commit: it must be the account's, at the revision `oldest` or later. */
export async function checkFetched(
  commit: Commit,
  did: string,
  oldest: string,
  options: ChainOptions,
): Promise<RepoState> {
  const { version, rev, data } = commit;
  if (commit.did !== did) throw new ReplicaError('DidMismatch', `The repository is that of ${quote(commit.did)}.`);
  if (version !== 3 || rev === undefined)
    throw new ReplicaError('CommitVersion', 'The repository is not of version 3.');
  checkRevTime(rev, options.clock.now());
  await checkSigner(commit, options);
  if (rev >= oldest) return { rev, data };
  throw new ReplicaError('RepoRolledBack', `The repository is at ${rev}, but ${oldest} was verified before.`);
}

/**
 * Checks an event's form and signature. It needs no head, so an account's events can be checked in parallel. A
 * `transient` error means that the account cannot be resolved right now, and says nothing of the event.
 */
export async function authenticate(
  { type, body }: RepoEvent,
  options: ChainOptions,
): Promise<Authentic | ReplicaError> {
  const inspect = type === '#commit' ? inspectCommit : inspectSync;
  const message = inspect(body, { now: options.clock.now(), lenient: options.lenient });
  if (!message.ok) return new ReplicaError(message.code, message.message);
  return checkSigner(message.commit, options).then(() => message, expected);
}

export type Step =
  | { readonly kind: 'next' | 'stale' }
  /** Something was missed between the head and this. */
  | { readonly kind: 'break'; readonly code: string; readonly message: string };

/** Classifies a message against the account's head. With no head, any message is next. */
export function stepOf(message: Authentic, head: RepoState | undefined): Step {
  if (!head) return { kind: 'next' };
  if (message.rev <= head.rev) return { kind: 'stale' };
  if (isCommit(message)) {
    const refusal = checkChain(message, head);
    return refusal ? { kind: 'break', code: refusal.code, message: refusal.message } : { kind: 'next' };
  }
  if (message.data === head.data) return { kind: 'next' };
  return {
    kind: 'break',
    code: 'SyncMismatch',
    message: `A #sync declares the tree ${message.data}, not ${head.data}.`,
  };
}
