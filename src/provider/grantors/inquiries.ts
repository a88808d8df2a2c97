/** Caches what a grantor's providers have said of each grant, and decides when to ask them again. */
import { type Clock, isRecent } from '../../base/clock.js';
import { Lru } from '../../base/lru.js';
import type { EncodedWriteJson } from '../../message/json.js';
import type { Grant } from '../../message/types.js';
import { type GrantStanding, tagOf } from '../../replica/index.js';
import type { AskResult } from './client.js';

/** An answer is used for this long, so a revocation at another provider takes up to this long to count. */
export const FRESH_MS = 3_000;
/** While no provider of the grantor's answers, a grant is honoured for this long after one last said that it stands. */
export const GRACE_MS = 5 * 60_000;
const MAX_KNOWN_GRANTS = 100_000;

export interface GrantorProviders {
  /** The grantor's providers, or `undefined` while its DID cannot be resolved. */
  endpointsOf(grantor: string): Promise<readonly string[] | undefined>;
  ask(endpoint: string, grant: Grant, carried: EncodedWriteJson): Promise<AskResult>;
  isDown(endpoint: string): boolean;
}

/** One question to each of the grantor's providers. */
interface Round {
  readonly startMs: number;
  /** Resolves once those that were not known to be down have answered or failed. */
  readonly prompt: Promise<unknown>;
  /** Resolves once all of them have answered or failed. */
  readonly all: Promise<unknown>;
}

interface Inquiry {
  round?: Promise<Round>;
  /** When the last round began. */
  askedMs?: number;
  /** When the last round began in which the grant stood. */
  stoodMs?: number;
  /** When the last round began in which our own limits held a question back. */
  unaskedMs?: number;
  hasEnded?: true;
}

export class Inquiries {
  readonly #known = new Lru<string, Inquiry>(MAX_KNOWN_GRANTS);

  constructor(
    private readonly clock: Clock,
    private readonly providers: GrantorProviders,
  ) {}

  async standingOf(grant: Grant, carried: EncodedWriteJson): Promise<GrantStanding> {
    // The key includes the grantor, since anyone can sign an update that claims another's record id.
    const key = tagOf(`${grant.grantor} ${grant.id}`);
    const inquiry = this.#known.get(key) ?? {};
    this.#known.set(key, inquiry);
    if (inquiry.hasEnded) return 'ended';
    if (!inquiry.round || !isRecent(inquiry.askedMs, FRESH_MS, this.clock.now())) {
      inquiry.askedMs = this.clock.now();
      inquiry.round = this.#begin(inquiry, inquiry.askedMs, grant, carried);
    }
    const round = await inquiry.round;
    await round.prompt;
    if (this.#standingIn(inquiry, round) === 'unknown') await round.all;
    return this.#standingIn(inquiry, round);
  }

  #standingIn({ hasEnded, stoodMs, unaskedMs }: Inquiry, { startMs }: Round): GrantStanding {
    if (hasEnded) return 'ended';
    // The grace period is only for outages. A revoked app must not get it by keeping us too busy to ask.
    if (unaskedMs === startMs) return 'unknown';
    return isRecent(stoodMs, GRACE_MS, this.clock.now()) ? 'stands' : 'unknown';
  }

  async #begin(inquiry: Inquiry, startMs: number, grant: Grant, carried: EncodedWriteJson): Promise<Round> {
    const endpoints = await this.providers.endpointsOf(grant.grantor);
    const stood = (): void => void (inquiry.stoodMs = startMs);
    // If none of them hosts the grantor, there is nobody to ask.
    let candidates = endpoints?.length;
    if (candidates === 0) stood();
    const hear = (result: AskResult): void => {
      if (result === 'ended') inquiry.hasEnded = true;
      if (result === 'unasked') inquiry.unaskedMs = startMs;
      if (result === 'stands' || (result === 'elsewhere' && candidates !== undefined && --candidates === 0)) stood();
    };
    const asked = (endpoints ?? []).map((endpoint) => ({
      isDown: this.providers.isDown(endpoint),
      result: this.providers.ask(endpoint, grant, carried).then(hear),
    }));
    return {
      startMs,
      prompt: Promise.allSettled(asked.flatMap(({ isDown, result }) => (isDown ? [] : [result]))),
      all: Promise.allSettled(asked.map(({ result }) => result)),
    };
  }
}
