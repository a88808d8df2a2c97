import type { Span } from '../../rules/fold/facts.js';
import type { Place } from '../../rules/fold/place.js';

/**
 * The records of one group that count at a place. It moves forwards with the fold, so that judging each record of a
 * group does not list the whole group again.
 */
export class StandingSpans {
  readonly #now = new Map<string, Span>();
  /** Those of `now` that end somewhere. */
  readonly #ending = new Map<string, Place>();
  readonly #later = new Map<string, Span>();
  /** Those of `later`, the last to begin first. One that has been taken out of `later` is skipped. */
  readonly #queue: Span[] = [];

  /** `spans` has all that have not ended before `place`. */
  constructor(
    spans: readonly Span[],
    public place: Place,
  ) {
    for (const span of [...spans].sort((a, b) => (a.from < b.from ? 1 : -1))) this.add(span);
  }

  /** The spans that count at `place`, by record id. `place` must not be before that of the last call. */
  at(place: Place): ReadonlyMap<string, Span> {
    this.place = place;
    for (let next = this.#queue.at(-1); next && next.from < place; next = this.#queue.at(-1)) {
      this.#queue.pop();
      if (this.#later.get(next.recordId) === next) this.add(next);
    }
    for (const [recordId, until] of this.#ending) if (until < place) this.remove(recordId);
    return this.#now;
  }

  add(span: Span): void {
    const { recordId, from, until } = span;
    this.remove(recordId);
    if (from >= this.place) {
      this.#later.set(recordId, span);
      this.#queue.splice(this.#queue.findLastIndex((other) => other.from >= from) + 1, 0, span);
    } else if (until === undefined || until >= this.place) {
      this.#now.set(recordId, span);
      if (until !== undefined) this.#ending.set(recordId, until);
    }
  }

  remove(recordId: string): void {
    for (const spans of [this.#now, this.#ending, this.#later]) spans.delete(recordId);
  }
}
