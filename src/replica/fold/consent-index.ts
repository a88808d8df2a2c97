import { LISTED } from '../../store/port.js';
import { paged } from '../../store/table.js';
import type { Draft } from '../storage/draft.js';
import { Table, tagOf } from '../storage/layout.js';
import { NotLoaded } from './row-cache.js';

const PAGE_ROWS = 1_000;

export const consentBucket = (key: string): string => Table.consent + tagOf(key);

/** The index of consents by `ConsentKey`, as one transaction sees it. */
export class ConsentIndex {
  readonly #known = new Map<string, boolean>();

  constructor(private readonly draft: Draft) {}

  has(key: string): boolean {
    const known = this.#known.get(key);
    if (known === undefined) throw new NotLoaded(() => this.fetch(key));
    return known;
  }

  async fetch(key: string): Promise<boolean> {
    if (!this.#known.has(key))
      this.#known.set(key, (await this.draft.scan(consentBucket(key), { limit: 1 })).length > 0);
    return this.has(key);
  }

  /** The ids of the consents' records. */
  async list(key: string): Promise<string[]> {
    const recordIds: string[] = [];
    for await (const page of paged((range) => this.draft.scan(consentBucket(key), range), { limit: PAGE_ROWS })) {
      for (const [recordId] of page) recordIds.push(recordId);
    }
    return recordIds;
  }

  /** Lists or unlists a consent. Returns whether the key got its first consent, or lost its last. */
  async set(key: string, recordId: string, isListed: boolean): Promise<boolean> {
    const before = await this.fetch(key);
    this.draft.setIn(consentBucket(key), recordId, isListed ? LISTED : undefined);
    if (isListed) this.#known.set(key, true);
    else this.#known.delete(key);
    return before !== (await this.fetch(key));
  }
}
