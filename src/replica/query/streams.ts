/** Sorted streams of candidates that can skip ahead, and their unions and intersections. */
import type { MessageId } from '../../rules/fold/facts.js';

export interface Candidate {
  readonly position: string;
  readonly id: MessageId;
}

/** A place in a query's order: at a position, or just past it. */
export interface Bound {
  readonly position: string;
  readonly past: boolean;
}

export interface Stream {
  /** The first candidate from `bound` on. A stream's bounds never go back. */
  seek(bound: Bound): Promise<Candidate | undefined>;
}

/** Candidates from `bound` on, in order. `wanted` is how many are likely to be of use. */
export type Fetch = (bound: Bound, wanted: number) => Promise<{ candidates: Candidate[]; isLast: boolean }>;

const MIN_FETCH_ROWS = 4;
const MAX_FETCH_ROWS = 256;

/** The streams of one direction. */
export class Order {
  constructor(readonly descending: boolean) {}

  get start(): Bound {
    return { position: this.descending ? '~' : '', past: false };
  }

  isBefore(a: string, b: string): boolean {
    return this.descending ? a > b : a < b;
  }

  reaches(position: string, bound: Bound): boolean {
    return position === bound.position ? !bound.past : this.isBefore(bound.position, position);
  }

  /** A stream over `fetch`. It fetches more at a time while most is used, and less while most is skipped. */
  buffered(fetch: Fetch): Stream {
    let page = { candidates: [] as Candidate[], isLast: false };
    let at = 0;
    let used = 0;
    return {
      seek: async (bound) => {
        const from = at;
        for (; at < page.candidates.length; at++) {
          const candidate = page.candidates[at];
          if (!candidate || !this.reaches(candidate.position, bound)) continue;
          if (at > from) used++;
          return candidate;
        }
        if (page.isLast) return undefined;
        page = await fetch(bound, Math.min(MAX_FETCH_ROWS, Math.max(MIN_FETCH_ROWS, 2 * used)));
        [at, used] = [0, 1];
        return page.candidates[0];
      },
    };
  }

  union(streams: readonly Stream[]): Stream {
    if (streams.length === 1 && streams[0]) return streams[0];
    const open = new Map<Stream, Candidate | undefined>(streams.map((stream) => [stream, undefined]));
    const advance = async (stream: Stream, bound: Bound): Promise<void> => {
      const head = await stream.seek(bound);
      if (head) open.set(stream, head);
      else open.delete(stream);
    };
    return {
      seek: async (bound) => {
        const behind: Promise<void>[] = [];
        for (const [stream, head] of open) {
          if (!head || !this.reaches(head.position, bound)) behind.push(advance(stream, bound));
        }
        await Promise.all(behind);
        let first: Candidate | undefined;
        for (const head of open.values()) {
          if (head && (!first || this.isBefore(head.position, first.position))) first = head;
        }
        return first;
      },
    };
  }

  /** The candidates that are in all streams. Each seeks to where the others are, so the sparsest sets the cost. */
  intersection(streams: readonly Stream[]): Stream {
    return {
      seek: async (bound) => {
        let agreed: Candidate | undefined;
        for (let step = 0, votes = 0; votes < streams.length; step++) {
          const from: Bound = agreed ? { position: agreed.position, past: false } : bound;
          const head = await streams[step % streams.length]?.seek(from);
          if (!head) return undefined;
          votes = head.position === agreed?.position ? votes + 1 : 1;
          agreed = head;
        }
        return agreed;
      },
    };
  }
}
