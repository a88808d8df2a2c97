/** From the remote's log to our store: batches are verified as they come, and committed in order and in groups. */
import { Condition } from '../base/condition.js';
import { ReplicaError } from '../base/error.js';
import { isObject } from '../base/json.js';
import { hasUnjudgedNeeds } from '../closure/diagnose.js';
import type { ClosureFailure } from '../closure/failure.js';
import type { ProgressToken } from '../message/json.js';
import { compareTokens, sameStream } from '../message/token.js';
import { isCandidate, type Prepared, type Receipt } from '../replica/intake.js';
import { release } from '../replica/prepare.js';
import { type Line, peerBroke } from '../wire/channel.js';
import { type Entry, WINDOW_CHARS } from '../wire/protocol.js';
import { NO_READ_GRANT, type StreamFrame } from '../wire/replies.js';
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
import { afterPull, type Context } from './context.js';
import { closeOver } from './dependencies.js';

/** Messages in one commit: enough to spread the cost of a sync, few enough that their objects die young. */
const GROUP_MESSAGES = 300;
/** How far into the queue messages are verified. The rest of the window waits as it came, which takes less memory. */
const PREPARED_MESSAGES = 3 * GROUP_MESSAGES;
/** A source that sends this much beyond what we have acked ignores the window. */
const MAX_UNACKED_CHARS = 4 * WINDOW_CHARS;
/** Long enough for a source to build the digests of a large scope before its first frame. */
const MAX_STREAM_SILENCE_MS = 5 * 60_000;

interface Arrived extends StreamFrame {
  readonly chars: number;
  prepared?: Promise<Prepared[]>;
}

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
  readonly #queue: Arrived[] = [];
  readonly #changed = new Condition();
  #unackedChars = 0;
  #received: ProgressToken | undefined;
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

  constructor(context: Context, start?: UnclosedStart) {
    this.#context = context;
    this.#received = this.#applied = start?.from ?? context.ledger.record.pull.contiguousAppliedToken;
    this.#isResumed = this.#applied !== undefined;
    this.#gate = start ? closedUpTo(start.from) : OPEN_GATE;
    this.failures = start?.failures ?? [];
  }

  /** Ends only by throwing. */
  async run(socket: Line): Promise<never> {
    const { remote, signal } = this.#context;
    try {
      const ack = await remote.subscribe(socket, this.#applied, {
        frame: (frame, chars) => this.#take(frame, chars),
        ended: (error) => socket.close(error),
      });
      for (let frames = 0; ;) {
        await this.#changed.until(() => this.#queue.length > 0, signal);
        const group = this.#firstFrames(GROUP_MESSAGES);
        await this.#apply(group);
        this.#queue.splice(0, group.length);
        for (const { chars } of group) this.#unackedChars -= chars;
        ack((frames += group.filter(({ type }) => type === 'events').length));
        this.#sawEnd ||= group.some(({ type }) => type === 'eose');
        this.#changed.notify();
      }
    } catch (error) {
      if (!(error instanceof ReplicaError) || error.code !== NO_READ_GRANT) throw error;
      // The link may only push, so there is nothing to catch up with.
      this.#sawEnd = true;
      this.#changed.notify();
      for (;;) await this.#changed.until(() => false, signal);
    } finally {
      for (const { prepared } of this.#queue.splice(0)) await prepared?.then(release, () => undefined);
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
    while (!holds()) {
      const [received, queued] = [this.#received, this.#queue.length];
      let isOverdue = false;
      const cancel = tenant.services.clock.after(MAX_STREAM_SILENCE_MS, () => {
        isOverdue = true;
        this.#changed.notify();
      });
      await this.#changed.until(() => holds() || isOverdue, signal).finally(cancel);
      if (holds() || queued + this.#queue.length > 0 || this.#received !== received) continue;
      throw new ReplicaError('NetworkTimeout', "The remote's stream has stopped short of its log's end.", {
        transient: true,
      });
    }
  }

  #take(frame: StreamFrame, chars: number): void {
    const { cursor } = frame;
    const last = this.#received;
    if (cursor && last && (!sameStream(cursor, last) || compareTokens(cursor, last) < 0)) {
      throw peerBroke('its cursor went back, or to another stream.');
    }
    if ((this.#unackedChars += chars) > MAX_UNACKED_CHARS) throw peerBroke('it sends more than the window allows.');
    this.#received = cursor ?? last;
    this.#queue.push({ ...frame, chars });
    this.#prepareAhead();
    this.#changed.notify();
  }

  #prepareAhead(): void {
    // Each is awaited in its turn. Until then a failure must not count as unhandled.
    for (const frame of this.#firstFrames(PREPARED_MESSAGES)) this.#prepare(frame).catch(() => undefined);
  }

  #prepare(frame: Arrived): Promise<Prepared[]> {
    return (frame.prepared ??= this.#context.tenant.prepare(frame.entries));
  }

  /** As many as have this many messages, or all. */
  #firstFrames(count: number): Arrived[] {
    let messages = 0;
    const full = this.#queue.findIndex(({ entries }) => (messages += entries.length) >= count);
    return this.#queue.slice(0, full < 0 ? undefined : full + 1);
  }

  async #apply(group: readonly Arrived[]): Promise<void> {
    const { tenant, ledger, view, via, signal } = this.#context;
    const prepared = (await Promise.all(group.map((frame) => this.#prepare(frame)))).flat();
    const cursor = group.findLast((frame) => frame.cursor)?.cursor ?? this.#applied;
    signal.throwIfAborted();

    let isFreed = false;
    if (prepared.length > 0) {
      // With nothing left out there is no closure to wait for, so the checkpoint goes into the same batch.
      const checkpoint = view.isGlobal ? { receivedToken: this.#received, contiguousAppliedToken: cursor } : undefined;
      if (!this.#queue.at(-1)?.prepared) void tenant.writer.lulls.next().then(() => this.#prepareAhead());
      const receipts = await ledger.commit(prepared, via, checkpoint);
      const behind = group.findLast((frame) => frame.behind !== undefined)?.behind;
      afterPull(
        this.#context,
        group.flatMap(({ entries }) => entries),
        receipts,
        behind,
      );
      if (!view.isGlobal) isFreed = await this.#passGate(group, prepared, receipts);
    }
    this.#lastNews = group.findLast((frame) => frame.cursor && frame.entries.length > 0)?.cursor ?? this.#lastNews;
    const needsProof = !view.isGlobal && this.#holdForProof(group);
    this.#applied = cursor;
    this.#note();
    // Only now, since a comparison vouches for what was applied when it began. Catching up ends in one anyway.
    if (isFreed || (needsProof && this.#sawEnd)) this.#context.tell('asked');
  }

  /**
   * A new version may give old messages new needs, such as the siblings under a limit, and no event brings those. Nor
   * does any receipt show all that a cut frame has left out. Only a comparison can tell that they are held.
   */
  #holdForProof(group: readonly Arrived[]): boolean {
    // A replay from the start sends each message with what it needs under all versions so far.
    let hasOld = this.#isResumed || this.#sawEnd;
    let last: ProgressToken | undefined;
    for (const { type, entries, cursor, isCut } of group) {
      hasOld ||= type === 'eose';
      this.#isInDoubt ||= isCut || (hasOld && entries.some(isVersion));
      if (cursor && this.#isInDoubt) [last, this.#isInDoubt] = [cursor, false];
    }
    if (last) this.#gate = doubt(this.#gate, last, this.#applied);
    return last !== undefined;
  }

  /** Returns whether events were freed, and none blocked. */
  async #passGate(
    group: readonly Arrived[],
    prepared: readonly Prepared[],
    receipts: readonly Receipt[],
  ): Promise<boolean> {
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
    for (const { entries, cursor } of group) {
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
    const pull = checkpointBehind(this.#gate, this.#applied, this.#received);
    if (JSON.stringify(pull) !== JSON.stringify(this.#context.ledger.record.pull))
      this.#context.ledger.update({ pull });
  }
}
