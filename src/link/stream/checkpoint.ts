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
  /** Events that are held without a dependency, in ascending order. They hold the checkpoint. */
  readonly pendingTokens?: readonly ProgressToken[];
}

/** Whether `token` follows `earlier` in the same log. Every token follows none. */
export function isAfter(token: ProgressToken, earlier: ProgressToken | undefined): boolean {
  return !earlier || (sameStream(token, earlier) && compareTokens(token, earlier) > 0);
}

/** The events of one stream that lack a dependency, and so how far its checkpoint may go. */
export interface Gate {
  /** Each with the token before it. */
  readonly pending: readonly { readonly token: ProgressToken; readonly previous: ProgressToken | undefined }[];
  /**
   * Events that may lack something and are not listed: the token before the first, and the last. They are beyond the
   * cap on the list, or may have needs which no receipt shows. Only `vouch` clears it.
   */
  readonly unproven?: { readonly previous: ProgressToken | undefined; readonly last: ProgressToken };
}

export const OPEN_GATE: Gate = { pending: [] };

/** For a stream that starts at `last`, after a repair that could not close all that came before. */
export const closedUpTo = (last: ProgressToken): Gate => doubt(OPEN_GATE, last, undefined);

export function block(gate: Gate, token: ProgressToken, previous: ProgressToken | undefined): Gate {
  if (gate.pending.length >= MAX_PENDING_TOKENS) return doubt(gate, token, previous);
  return { ...gate, pending: [...gate.pending, { token, previous }] };
}

export function doubt(gate: Gate, last: ProgressToken, previous: ProgressToken | undefined): Gate {
  const known = gate.unproven ?? { previous, last };
  const unproven = { previous: earlier(known.previous, previous), last: isAfter(last, known.last) ? last : known.last };
  return { ...gate, unproven };
}

export function unblock(gate: Gate, isStillBlocked: (cid: string) => boolean): Gate {
  return { ...gate, pending: gate.pending.filter(({ token }) => isStillBlocked(token.messageCid)) };
}

/** No event up to `applied` lacks anything. */
export function vouch({ pending, unproven }: Gate, applied: ProgressToken | undefined): Gate {
  return {
    pending: pending.filter(({ token }) => isAfter(token, applied)),
    unproven: unproven && isAfter(unproven.last, applied) ? unproven : undefined,
  };
}

export const isOpen = (gate: Gate): boolean => gate.pending.length === 0 && !gate.unproven;

/** The checkpoint, once all events up to `applied` have been applied. */
export function checkpointBehind(
  { pending, unproven }: Gate,
  applied: ProgressToken | undefined,
  receivedToken: ProgressToken | undefined,
): DirectionCheckpoint {
  const limits = [pending[0], unproven].filter((held) => held !== undefined).map(({ previous }) => previous);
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
