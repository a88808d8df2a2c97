/** A stream's checkpoint, and the barrier that keeps it behind events whose dependencies may be missing. */
import type { ProgressToken } from '../../message/json.js';
import { compareTokens, sameStream } from '../../message/token.js';

export const MAX_PENDING_TOKENS = 100;

/** How far one direction of a link has come, in the log of its source. */
export interface DirectionCheckpoint {
  /** The latest event that arrived. */
  readonly receivedToken?: ProgressToken;
  /**
   * Invariant C1: every event up to and including this one is settled on disk at the receiver, with its dependencies.
   * We resume from here, so moving it early loses messages in a crash, while moving it late only costs a replay.
   */
  readonly contiguousAppliedToken?: ProgressToken;
  /** Stored events that lack a dependency, in ascending order. The checkpoint stays before the first. */
  readonly pendingTokens?: readonly ProgressToken[];
}

/** Whether `token` follows `earlier` in the same log. Every token follows none. */
export function isAfter(token: ProgressToken, earlier: ProgressToken | undefined): boolean {
  return !earlier || (sameStream(token, earlier) && compareTokens(token, earlier) > 0);
}

/** The events of one stream that lack a dependency, and so how far its checkpoint may go. */
export interface CheckpointBarrier {
  /** The blocked events, each with the token before it. */
  readonly pending: readonly { readonly token: ProgressToken; readonly previous: ProgressToken | undefined }[];
  /**
   * A range of events that may lack a dependency: the token before the first, and the last. They overflowed `pending`,
   * or no receipt shows what they need. Only `releaseUpTo` clears it.
   */
  readonly unverified?: { readonly previous: ProgressToken | undefined; readonly last: ProgressToken };
}

export const NO_BARRIER: CheckpointBarrier = { pending: [] };

/** The barrier of a stream that starts at `last`, after a repair that left dependencies missing. */
export const unverifiedUpTo = (last: ProgressToken): CheckpointBarrier => markUnverified(NO_BARRIER, last, undefined);

export function block(
  barrier: CheckpointBarrier,
  token: ProgressToken,
  previous: ProgressToken | undefined,
): CheckpointBarrier {
  if (barrier.pending.length >= MAX_PENDING_TOKENS) return markUnverified(barrier, token, previous);
  return { ...barrier, pending: [...barrier.pending, { token, previous }] };
}

export function markUnverified(
  barrier: CheckpointBarrier,
  last: ProgressToken,
  previous: ProgressToken | undefined,
): CheckpointBarrier {
  const known = barrier.unverified ?? { previous, last };
  const unverified = {
    previous: earlier(known.previous, previous),
    last: isAfter(last, known.last) ? last : known.last,
  };
  return { ...barrier, unverified };
}

export function unblock(barrier: CheckpointBarrier, isStillBlocked: (cid: string) => boolean): CheckpointBarrier {
  return { ...barrier, pending: barrier.pending.filter(({ token }) => isStillBlocked(token.messageCid)) };
}

/** Lifts the barrier for the events up to `applied`, which are known to have their dependencies. */
export function releaseUpTo(
  { pending, unverified }: CheckpointBarrier,
  applied: ProgressToken | undefined,
): CheckpointBarrier {
  return {
    pending: pending.filter(({ token }) => isAfter(token, applied)),
    unverified: unverified && isAfter(unverified.last, applied) ? unverified : undefined,
  };
}

export const isOpen = (barrier: CheckpointBarrier): boolean => barrier.pending.length === 0 && !barrier.unverified;

/** The checkpoint, once all events up to `applied` have been applied. */
export function checkpointBehind(
  { pending, unverified }: CheckpointBarrier,
  applied: ProgressToken | undefined,
  receivedToken: ProgressToken | undefined,
): DirectionCheckpoint {
  const limits = [pending[0], unverified].filter((held) => held !== undefined).map(({ previous }) => previous);
  const pendingTokens = pending.map(({ token }) => token);
  return {
    receivedToken,
    contiguousAppliedToken: limits.reduce(earlier, applied),
    ...(pendingTokens.length > 0 && { pendingTokens }),
  };
}

function earlier(a: ProgressToken | undefined, b: ProgressToken | undefined): ProgressToken | undefined {
  return a && isAfter(a, b) ? b : a;
}
