/** Where a stream may resume, while its events finish in any order. It holds only the unfinished ones. */
export class Watermark {
  /** The unfinished events in order of arrival, each with the cursor from before it. */
  readonly #open = new Set<{ readonly before: number | undefined }>();
  #latest: number | undefined;

  constructor(cursor?: number) {
    this.#latest = cursor;
  }

  /** The cursor to resume at. Invariant: every event that arrived up to it is finished. */
  get passed(): number | undefined {
    for (const { before } of this.#open) return before;
    return this.#latest;
  }

  /** Registers an event, and returns the function that finishes it. */
  open(seq: number): () => void {
    // With no cursor yet, a restart has to begin no later than here.
    const entry = { before: this.#latest ?? seq - 1 };
    this.#open.add(entry);
    this.#latest = Math.max(seq, entry.before);
    return () => void this.#open.delete(entry);
  }
}
