/** From the remote's log to our store: frames are committed in order, and move the checkpoint once they are closed. */
import { Condition } from '../../base/condition.js';
import { ReplicaError } from '../../base/error.js';
import { isObject } from '../../base/json.js';
import { hasUnjudgedNeeds } from '../../closure/diagnose.js';
import type { ClosureFailure } from '../../closure/failure.js';
import type { ProgressToken } from '../../message/json.js';
import { isCandidate, type Receipt } from '../../replica/ingest/incoming.js';
import type { Entry } from '../../wire/protocol/protocol.js';
import { NO_READ_GRANT, type StreamFrame } from '../../wire/client/replies.js';
import type { Arrivals, Group } from './arrivals.js';
import {
  block,
  checkpointBehind,
  closedUpTo,
  doubt,
  type Gate,
  isAfter,
  isOpen,
  OPEN_GATE,
  unblock,
  vouch,
} from './checkpoint.js';
import { afterPull, type Context } from '../context.js';
import { closeOver } from './dependencies.js';

/** Long enough for a source to build the digests of a large scope before its first frame. */
const MAX_STREAM_SILENCE_MS = 5 * 60_000;

/** Where a stream starts after a repair that did not prove all before it to be closed, and what that repair lacked. */
export interface UnclosedStart {
  readonly from: ProgressToken;
  readonly failures: readonly ClosureFailure[];
}

/** By its form, since one that is held already, as in a replay, is not parsed again. */
const isVersion = ({ message }: Entry): boolean =>
  isObject(message) && isObject(message.descriptor) && message.descriptor.method === 'Configure';

export class Pull {
  readonly #context: Context;
  readonly #arrivals: Arrivals;
  readonly #changed = new Condition();
  /** Every event up to here is on disk, though the gate may hold the checkpoint further back. */
  #applied: ProgressToken | undefined;
  /** The cursor of the last frame that had a message in it. */
  #lastNews: ProgressToken | undefined;
  #gate: Gate;
  #sawEnd = false;
  readonly #isResumed: boolean;
  /** A frame has put its events in doubt, and no cursor has covered it yet. */
  #isInDoubt = false;
  /** Of the events that the gate holds. */
  failures: readonly ClosureFailure[];

  constructor(context: Context, arrivals: Arrivals, start?: UnclosedStart) {
    this.#context = context;
    this.#arrivals = arrivals;
    this.#applied = arrivals.from;
    this.#isResumed = this.#applied !== undefined;
    this.#gate = start ? closedUpTo(start.from) : OPEN_GATE;
    this.failures = start?.failures ?? [];
  }

  /** Ends by throwing, unless the link may only push. */
  async run(): Promise<void> {
    try {
      for await (const group of this.#arrivals.groups()) {
        await this.#apply(group);
        this.#sawEnd ||= group.frames.some(({ type }) => type === 'eose');
        this.#changed.notify();
      }
    } catch (error) {
      if (!(error instanceof ReplicaError) || error.code !== NO_READ_GRANT) throw error;
      // There is nothing to catch up with.
      this.#sawEnd = true;
      this.#changed.notify();
    }
  }

  caughtUp(): Promise<void> {
    return this.#streamUntil(() => this.#sawEnd);
  }

  /** Resolves once the events up to the remote's `head` are applied. Returns whether any message came after it. */
  async reach(head: ProgressToken | undefined): Promise<boolean> {
    const isBehind = (): boolean => !!head && isAfter(head, this.#applied);
    await this.#streamUntil(() => !isBehind());
    return !!this.#lastNews && isAfter(this.#lastNews, head);
  }

  get applied(): ProgressToken | undefined {
    return this.#applied;
  }

  get isBlocked(): boolean {
    return !isOpen(this.#gate);
  }

  /** Digests and closure are equal on both sides, so no event up to `applied` lacks anything any more. */
  vouchedUpTo(applied: ProgressToken | undefined): void {
    this.#gate = vouch(this.#gate, applied);
    this.failures = this.failures.filter(({ root }) =>
      this.#gate.pending.some(({ token }) => token.messageCid === root),
    );
    this.#note();
  }

  /** For what the remote has promised to send. A socket can be alive while its stream has lost a frame. */
  async #streamUntil(holds: () => boolean): Promise<void> {
    const { tenant, signal } = this.#context;
    const arrivals = this.#arrivals;
    while (!holds()) {
      const { received, isEmpty: wasEmpty } = arrivals;
      let isOverdue = false;
      const cancel = tenant.services.clock.after(MAX_STREAM_SILENCE_MS, () => {
        isOverdue = true;
        this.#changed.notify();
      });
      await this.#changed.until(() => holds() || isOverdue, signal).finally(cancel);
      if (holds() || !wasEmpty || !arrivals.isEmpty || arrivals.received !== received) continue;
      throw new ReplicaError('NetworkTimeout', "The remote's stream has stopped short of its log's end.", {
        transient: true,
      });
    }
  }

  async #apply(group: Group): Promise<void> {
    const { ledger, view, via } = this.#context;
    const { frames, prepared } = group;
    const cursor = frames.findLast((frame) => frame.cursor)?.cursor ?? this.#applied;

    let isFreed = false;
    if (prepared.length > 0) {
      // With nothing left out there is no closure to wait for, so the checkpoint goes into the same batch.
      const receivedToken = this.#arrivals.received;
      const checkpoint = view.isGlobal ? { receivedToken, contiguousAppliedToken: cursor } : undefined;
      const receipts = await ledger.commit(prepared, via, checkpoint);
      const behind = frames.findLast((frame) => frame.behind !== undefined)?.behind;
      afterPull(
        this.#context,
        frames.flatMap(({ entries }) => entries),
        receipts,
        behind,
      );
      if (!view.isGlobal) isFreed = await this.#passGate(group, receipts);
    }
    this.#lastNews = frames.findLast((frame) => frame.cursor && frame.entries.length > 0)?.cursor ?? this.#lastNews;
    const needsProof = !view.isGlobal && this.#holdForProof(frames);
    this.#applied = cursor;
    this.#note();
    // Only now, since a comparison vouches for what was applied when it began. Catching up ends in one anyway.
    if (isFreed || (needsProof && this.#sawEnd)) this.#context.tell('asked');
  }

  /**
   * A new version may give old messages new needs, such as the siblings under a limit, and no event brings those. Nor
   * does any receipt show all that a cut frame has left out. Only a comparison can tell that they are held.
   */
  #holdForProof(frames: readonly StreamFrame[]): boolean {
    // A replay from the start sends each message with what it needs under all versions so far.
    let hasOld = this.#isResumed || this.#sawEnd;
    let last: ProgressToken | undefined;
    for (const { type, entries, cursor, isCut } of frames) {
      hasOld ||= type === 'eose';
      this.#isInDoubt ||= isCut || (hasOld && entries.some(isVersion));
      if (cursor && this.#isInDoubt) [last, this.#isInDoubt] = [cursor, false];
    }
    if (last) this.#gate = doubt(this.#gate, last, this.#applied);
    return last !== undefined;
  }

  /** Returns whether events were freed, and none blocked. */
  async #passGate({ frames, prepared }: Group, receipts: readonly Receipt[]): Promise<boolean> {
    const { view, tell } = this.#context;
    const doubtful = prepared.flatMap((each, at) => {
      // One that is held already, as in a replay, may have been waiting for its key.
      const mayLack = receipts[at]?.refusal?.missing || !isCandidate(each) || hasUnjudgedNeeds(each.message);
      return (mayLack && receipts[at]?.cid) || [];
    });
    if (doubtful.length === 0 && isOpen(this.#gate)) return false;

    const waiting = this.failures.map(({ root }) => root);
    const lacking = new Set([...(await view.failuresOf(waiting)), ...(await view.unmet())].map(({ root }) => root));
    const old = this.failures.filter(({ root }) => lacking.has(root));
    this.#gate = unblock(this.#gate, (cid) => lacking.has(cid));
    const fresh = await closeOver(this.#context, doubtful);
    const blocked = new Set(fresh.map(({ root }) => root));
    let previous = this.#applied;
    for (const { entries, cursor } of frames) {
      for (const { cid, position } of entries) {
        const token = cursor && position !== undefined ? { ...cursor, position, messageCid: cid } : undefined;
        if (token && blocked.has(cid)) this.#gate = block(this.#gate, token, previous);
        if (token && isAfter(token, previous) && !isAfter(token, cursor)) previous = token;
      }
      previous = cursor ?? previous;
    }

    const held = new Set(this.#gate.pending.map(({ token }) => token.messageCid));
    for (const { root } of old) held.delete(root);
    this.failures = [...old, ...fresh.filter(({ root }) => held.delete(root))];
    const hasBlocked = fresh.length > 0 && this.isBlocked;
    if (hasBlocked) tell('blocked');
    return !hasBlocked && old.length < waiting.length;
  }

  #note(): void {
    const pull = checkpointBehind(this.#gate, this.#applied, this.#arrivals.received);
    if (JSON.stringify(pull) !== JSON.stringify(this.#context.ledger.record.pull))
      this.#context.ledger.update({ pull });
  }
}
