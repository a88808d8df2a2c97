/** The index of a tenant's consents, and the sweeps that a change to it calls for. */
import { PERMISSIONS_PROTOCOLS } from '../../message/permissions.js';
import { ANY_PROTOCOL, ConsentKey, keysOfConsent } from '../../rules/consent.js';
import { birthOf, firstPlace, type RecordFacts } from '../../rules/fold/facts.js';
import { START } from '../../rules/fold/place.js';
import { LISTED } from '../../store/port.js';
import type { Draft } from '../storage/draft.js';
import { Table, tagOf } from '../storage/layout.js';
import { NotLoaded } from './row-cache.js';
import { justAfter } from '../storage/rows.js';
import type { Transaction } from '../storage/transaction.js';

const PAGE_ROWS = 1_000;

/** The sweep for void definitions, which are filed under no topic: it goes through the attic. */
export const ATTIC_REEVALUATION = 'attic';

export const consentBucket = (key: string): string => Table.consent + tagOf(key);

/** Which keys list any consent. */
export class ConsentIndex {
  readonly #draft: Draft;
  readonly #known = new Map<string, boolean>();

  constructor(draft: Draft) {
    this.#draft = draft;
  }

  has(key: string): boolean {
    const known = this.#known.get(key);
    if (known === undefined) throw new NotLoaded(() => this.fetch(key));
    return known;
  }

  async fetch(key: string): Promise<boolean> {
    if (!this.#known.has(key))
      this.#known.set(key, (await this.#draft.scan(consentBucket(key), { limit: 1 })).length > 0);
    return this.has(key);
  }

  /** The ids of the consents' records. */
  async list(key: string): Promise<string[]> {
    const recordIds: string[] = [];
    for (let gte = ''; ;) {
      const page = await this.#draft.scan(consentBucket(key), { gte, limit: PAGE_ROWS });
      for (const [recordId] of page) recordIds.push(recordId);
      if (page.length < PAGE_ROWS) return recordIds;
      gte = justAfter(recordIds.at(-1) ?? '');
    }
  }

  /** Returns whether the key got its first consent, or lost its last. */
  async set(key: string, recordId: string, isListed: boolean): Promise<boolean> {
    const before = await this.fetch(key);
    this.#draft.setIn(consentBucket(key), recordId, isListed ? LISTED : undefined);
    if (isListed) this.#known.set(key, true);
    else this.#known.delete(key);
    return before !== (await this.fetch(key));
  }
}

export function consentKeysOf(record: RecordFacts): string[] {
  const consent = birthOf(record)?.consent;
  return consent ? keysOfConsent(consent, firstPlace(record, 'deleted', 'pruned') !== undefined) : [];
}

export async function moveConsent(
  txn: Transaction,
  recordId: string,
  before: RecordFacts,
  after: RecordFacts,
): Promise<void> {
  const [was, is] = [new Set(consentKeysOf(before)), new Set(consentKeysOf(after))];
  for (const protocol of is.size > 0 ? [ANY_PROTOCOL, ...(birthOf(after)?.consent?.protocols ?? [])] : []) {
    const kept = ConsentKey.everKept(protocol);
    // So far nothing was filed under the `homePaths` of this protocol.
    if (is.has(kept) && !(await txn.facts.consents.fetch(kept))) txn.reevaluate(tagOf(protocol), START);
    if (await txn.facts.consents.fetch(ConsentKey.everNamed(protocol))) continue;
    // So far nothing was filed under a consent to this protocol.
    for (const tag of [ATTIC_REEVALUATION, ...[protocol, ...PERMISSIONS_PROTOCOLS].map(tagOf)])
      txn.reevaluate(tag, START);
  }
  for (const key of new Set([...was, ...is])) {
    if (was.has(key) === is.has(key)) continue;
    if (await txn.facts.consents.set(key, recordId, is.has(key))) txn.reevaluate(tagOf(key), START);
  }
}
