/** Reads what a remote answers. Nothing in it is trusted, and its text is only ever quoted. */
import { quote, ReplicaError } from '../../base/error.js';
import { isObject, type JsonObject } from '../../base/json.js';
import { type ClosureFailure, isDependencyClass, tooDeep } from '../../closure/failure.js';
import { isHash } from '../../digest/diff-protocol.js';
import { isMessageCid } from '../../digest/packed-cid.js';
import type { ProgressToken } from '../../message/json.js';
import { parseToken } from '../../message/token.js';
import { MAX_RETRY_AFTER_MS } from '../../net/retry.js';
import { type GapReason, ProgressGapError } from '../../replica/log/log.js';
import type { Readable } from '../../rules/fold/needs.js';
import type { Missing, Refusal } from '../../rules/refusal.js';
import { canonicalScope, type SyncScope } from '../../rules/scope.js';
import { peerBroke } from './channel.js';
import {
  type Entry,
  INVALID_CALL,
  malformedCall,
  MAX_BATCH_ENTRIES,
  MAX_LISTED_WANTED,
  parseCids,
  parseOwnEntries,
  type PushReceipt,
} from '../protocol/protocol.js';
import { upgradeNeeded } from '../protocol/version.js';

export interface Roots {
  readonly root: string;
  readonly count: number;
  readonly control: string | undefined;
  /** The digests hold at least the log up to here. */
  readonly head: ProgressToken | undefined;
  /** The log grew while they were computed. */
  readonly moving: boolean;
  /** Live writes that lack their data there. */
  readonly wanted: readonly string[];
  /** The digest of the live writes whose data is withheld there, if any is. */
  readonly withheld: string | undefined;
  /** A page of those, if it was asked for. */
  readonly withheldCids: readonly string[];
  readonly failures: readonly ClosureFailure[];
  readonly readable: Readable;
  /** Our grants let us push and compare, but not read. */
  readonly pushOnly: boolean;
  /** Set if the remote is itself a partial replica. */
  readonly covers: readonly SyncScope[] | undefined;
}

export interface StreamFrame {
  readonly type: 'events' | 'eose';
  readonly entries: readonly Entry[];
  readonly cursor: ProgressToken | undefined;
  /** Log entries still to come, if the remote says. */
  readonly behind: number | undefined;
  /** The remote had no room for all the dependencies of these events. */
  readonly isCut: boolean;
}

/** How a call for messages is refused where the grants allow only digests. */
export const NO_READ_GRANT = 'GrantAuthorizationMethodMismatch';

const MAX_LIST_ITEMS = 1_000;
const GAP_REASONS: readonly unknown[] = ['token_too_old', 'epoch_mismatch', 'stream_mismatch'] satisfies GapReason[];
const OUTCOMES: readonly unknown[] = ['stored', 'known', 'void', 'parked', 'blocked', 'refused'];
const MISSING_KINDS = ['protocol', 'initialWrite', 'parent', 'grant', 'role'] satisfies Missing['kind'][];

/** Runs a parser whose complaints are about the remote, not about a call of ours. */
export function fromPeer<T>(parse: () => T): T {
  try {
    return parse();
  } catch (error) {
    throw error instanceof ReplicaError ? peerBroke(error.message) : error;
  }
}

const codeIn = (value: unknown, otherwise: string): string =>
  typeof value === 'string' && /^\w{1,100}$/.test(value) ? value : otherwise;

const textIn = (value: unknown): string =>
  quote(typeof value === 'string' ? value.replace(/^\w+: /, '').replaceAll('"', "'") : 'no cause given').slice(1, -1);

const tokenIn = (value: unknown): ProgressToken | undefined => (value === undefined ? undefined : parseToken(value));

function listIn(value: unknown = []): unknown[] {
  if (Array.isArray(value) && value.length <= MAX_LIST_ITEMS) return value as unknown[];
  throw malformedCall(`Expected a list of at most ${MAX_LIST_ITEMS} items.`);
}

/** The error that a reply stands for, unless it is a success. */
export function errorIn({ status, error, retryAfterMs: asked, version }: JsonObject): ReplicaError | undefined {
  if (!isObject(status) || typeof status.code !== 'number') return peerBroke('a reply has no status.');
  const { code } = status;
  if (code === 200) return undefined;
  if (code === 410 && isObject(error) && GAP_REASONS.includes(error.reason)) {
    return new ProgressGapError({ code: 'ProgressGap', reason: error.reason as GapReason });
  }
  if (status.errorCode === INVALID_CALL && version === undefined) {
    return upgradeNeeded(version, { theirs: 'the remote', ours: 'this end' });
  }
  // We sign each call anew, so a replay is a proxy's second copy of one, which got there first.
  const transient = code >= 500 || code === 409 || code === 429 || status.errorCode === 'CallReplayed';
  const retryAfterMs =
    transient && typeof asked === 'number' && asked >= 0 ? Math.min(asked, MAX_RETRY_AFTER_MS) : undefined;
  return new ReplicaError(codeIn(status.errorCode, 'RemoteRefused'), `The remote refused: ${textIn(status.detail)}`, {
    status: code,
    transient,
    retryAfterMs,
  });
}

export function parseRoots(reply: JsonObject): Roots {
  const { root, count, control } = reply;
  if (!isHash(root) || typeof count !== 'number' || (control !== undefined && !isHash(control))) {
    throw malformedCall('A root must be 64 hex digits, with a count.');
  }
  return {
    root,
    count,
    control,
    head: tokenIn(reply.head),
    moving: reply.moving === true,
    wanted: parseCids(reply.wanted ?? [], MAX_LISTED_WANTED),
    withheld: typeof reply.withheld === 'string' ? reply.withheld : undefined,
    withheldCids: parseCids(reply.withheldCids ?? [], MAX_LISTED_WANTED),
    failures: parseFailures(reply.failures),
    readable:
      reply.readable === undefined ? undefined : listIn(reply.readable).filter((uri) => typeof uri === 'string'),
    pushOnly: reply.pushOnly === true,
    covers: reply.covers === undefined ? undefined : listIn(reply.covers).map(canonicalScope),
  };
}

/** The only failure that a source knows better than we do is a closure that it would not follow to its end. */
export function parseFailures(value: unknown): ClosureFailure[] {
  return listIn(value).flatMap((failure) =>
    isObject(failure) && isMessageCid(failure.root) && isDependencyClass(failure.class)
      ? tooDeep(failure.root, failure.class, textIn(failure.missing), "the remote's traversal")
      : [],
  );
}

export function parseStreamFrame(value: unknown): StreamFrame {
  if (!isObject(value) || (value.type !== 'events' && value.type !== 'eose')) {
    throw malformedCall('A subscription frame must be "events" or "eose".');
  }
  const entries = value.type === 'events' ? parseOwnEntries(value.entries) : [];
  const behind = typeof value.behind === 'number' ? value.behind : undefined;
  return { type: value.type, entries, cursor: tokenIn(value.cursor), behind, isCut: value.cut === true };
}

export function parseReceipts(value: unknown): PushReceipt[] {
  return listIn(value).map((receipt) => {
    if (!isObject(receipt) || !isMessageCid(receipt.messageCid) || !OUTCOMES.includes(receipt.outcome)) {
      throw malformedCall(`Receipts need a messageCid and an outcome, ${MAX_BATCH_ENTRIES} at most.`);
    }
    return {
      cid: receipt.messageCid,
      outcome: receipt.outcome as PushReceipt['outcome'],
      refusal: isObject(receipt.refusal) ? parseRefusal(receipt.refusal) : undefined,
      isNew: receipt.isNew === true,
      displaced: receipt.displaced === true,
      wantsData: receipt.wantsData === true,
    };
  });
}

function parseRefusal({ status, code, cause, decidedBy, missing }: JsonObject): Refusal {
  const { kind: named, id } = isObject(missing) ? missing : ({} as JsonObject);
  const kind = MISSING_KINDS.find((each) => each === named);
  return {
    status: typeof status === 'number' ? status : 400,
    code: codeIn(code, 'RemoteRefused'),
    cause: textIn(cause),
    decidedBy: isMessageCid(decidedBy) ? decidedBy : undefined,
    missing: kind && { kind, id: textIn(id) },
  };
}
