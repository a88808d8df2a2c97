import { sleep } from '../../base/clock.js';
import { Condition } from '../../base/condition.js';
import { shardOf } from '../../replica/storage/layout.js';
import { Review, type ReviewParts } from './review.js';

/** Requests that come within this time share a pass. */
const GATHER_MS = 50;
/** A pass that peers have caused is followed by a rest of this many times its length, so none can keep us at it. */
const REST_FACTOR = 3;
const AFTER_FAILURE_MS = 5_000;

/** Decides when there is a review, and of what. Each of its three kinds has one pass at a time. */
export class Reviewer {
  readonly #asked = new Condition();
  /** Of the tenants that are due. */
  readonly #shards = new Set<number>();
  /** Endpoints whose links are all in doubt. */
  readonly #peers = new Set<string>();
  /** Tenants that are in doubt. */
  readonly #tenants = new Set<string>();

  constructor(private readonly parts: ReviewParts) {}

  shards(parts: Iterable<number>): void {
    this.#ask(this.#shards, parts);
  }

  peer(endpoint: string): void {
    this.#ask(this.#peers, [endpoint]);
  }

  tenants(dids: Iterable<string>): void {
    this.#ask(this.#tenants, dids);
  }

  /** Resolves once the signal has aborted. `reviewed` is told of each pass over shards, and when that began. */
  async run(reviewed: (shards: ReadonlySet<number>, startMs: number) => Promise<void>): Promise<void> {
    const { context, signal } = this.parts;
    const { clock } = context.host.services;
    await Promise.all([
      this.#serve(this.#tenants, (dids) => new Review(this.parts).run(dids)),
      this.#serve(this.#shards, async (shards) => {
        const startMs = clock.now();
        await new Review(this.parts).run(this.#hostedIn(shards));
        await reviewed(shards, startMs);
      }),
      this.#serve(this.#peers, async (peers) => {
        const startMs = clock.now();
        await new Review(this.parts, peers).run(context.tenants.hosted());
        await sleep(clock, REST_FACTOR * (clock.now() - startMs), signal);
      }),
    ]);
  }

  #ask<T>(wanted: Set<T>, items: Iterable<T>): void {
    for (const item of items) wanted.add(item);
    this.#asked.notify();
  }

  async #serve<T>(wanted: Set<T>, pass: (items: ReadonlySet<T>) => Promise<void>): Promise<void> {
    const { context, signal } = this.parts;
    for (let waitMs = GATHER_MS; !signal.aborted;) {
      let items = new Set<T>();
      try {
        await this.#asked.until(() => wanted.size > 0, signal);
        await sleep(context.host.services.clock, waitMs, signal);
        items = new Set(wanted);
        wanted.clear();
        await pass(items);
        waitMs = GATHER_MS;
      } catch (error) {
        if (!signal.aborted) context.onError(error);
        this.#ask(wanted, items);
        waitMs = AFTER_FAILURE_MS;
      }
    }
  }

  async *#hostedIn(shards: ReadonlySet<number>): AsyncGenerator<string> {
    for await (const did of this.parts.context.tenants.hosted()) if (shards.has(shardOf(did))) yield did;
  }
}
