import type { Receipt } from '../replica/index.js';
import type { Refusal } from '../rules/refusal.js';
import type { PushReceipt } from '../wire/protocol/protocol.js';

export type Direction = 'pull' | 'push';

/** A message that did not get through. */
export interface RefusedEvent {
  readonly direction: Direction;
  readonly cid: string;
  readonly code: string;
  readonly cause: string;
}

export interface Progress {
  /** Messages that were new to this side, and to the other. */
  readonly pulled: number;
  readonly pushed: number;
  readonly refused: number;
  /** Roughly how many log entries are still to be pulled and pushed. */
  readonly remaining: number;
}

const MAX_REMEMBERED_REFUSALS = 10_000;

/** Refusals of one faulty or missing copy. Another copy of the same message may be accepted. */
const COPY_CODES = /^(RecordsWriteData|DataEncoding|PermissionData|MessageCidMismatch|MessageNotSupplied)/;

/** Counts what a link has moved since it started, and remembers the refusals. */
export class Report {
  readonly #counts = { pull: 0, push: 0, refused: 0 };
  readonly #remaining = { pull: 0, push: 0 };
  readonly #refused = new Map<string, RefusedEvent>();

  constructor(private readonly listeners: { progress(progress: Progress): void; refused(event: RefusedEvent): void }) {}

  get progress(): Progress {
    const { pull: pulled, push: pushed, refused } = this.#counts;
    return { pulled, pushed, refused, remaining: this.#remaining.pull + this.#remaining.push };
  }

  /** Counts a pulled batch. Returns how many of its messages were new. */
  pulled(receipts: readonly Receipt[], remaining = this.#remaining.pull): number {
    return this.#add('pull', receipts, receipts.filter(({ isNew }) => isNew).length, remaining);
  }

  /** Counts a pushed batch of `count` messages. One without a receipt was new to the remote. */
  pushed(count: number, receipts: readonly PushReceipt[], remaining = this.#remaining.push): number {
    return this.#add('push', receipts, count - receipts.filter(({ isNew }) => !isNew).length, remaining);
  }

  refuse(direction: Direction, cid: string, { code, cause }: Pick<Refusal, 'code' | 'cause'>): void {
    if (this.#refused.has(direction + cid)) return;
    const [oldest] = this.#refused.size >= MAX_REMEMBERED_REFUSALS ? this.#refused.keys() : [];
    if (oldest !== undefined) this.#refused.delete(oldest);
    const event = { direction, cid, code, cause };
    this.#refused.set(direction + cid, event);
    this.#counts.refused++;
    this.listeners.refused(event);
  }

  refusalOf(direction: Direction, cid: string): RefusedEvent | undefined {
    return this.#refused.get(direction + cid);
  }

  /** Whether the message is forged or malformed, so that fetching it again is pointless. */
  isInvalid(cid: string): boolean {
    const refusal = this.refusalOf('pull', cid);
    return refusal !== undefined && !COPY_CODES.test(refusal.code);
  }

  #add(direction: Direction, receipts: readonly Receipt[], count: number, remaining: number): number {
    for (const { cid, outcome, refusal } of receipts) {
      if (outcome === 'refused' && cid !== undefined && refusal) this.refuse(direction, cid, refusal);
    }
    const isNews = count > 0 || remaining !== this.#remaining[direction];
    this.#counts[direction] += count;
    this.#remaining[direction] = remaining;
    if (isNews) this.listeners.progress(this.progress);
    return count;
  }
}
