/** Plans a query: which index rows hold a filter's matches. It does no I/O. */
import type { DateRange, RecordsFilter, ValueRange } from '../../message/json.js';
import { didsIn } from '../../rules/filter.js';
import {
  Lane,
  PLAIN_FIELDS,
  prefixBounds,
  SIZE_SCALE,
  type SortBy,
  tagScale,
  Term,
  termBucket,
  valueBounds,
} from './indexes.js';

/** A stretch of one bucket's rows. */
export interface Slice {
  readonly bucket: string;
  readonly gte: string;
  readonly lt?: string;
}

/** Index slices that together contain every match. */
export type Cover = readonly Slice[];

export interface Plan {
  /** For each lane, covers that are in the query's order: a match lies in all covers of its lane. */
  readonly lanes: readonly (readonly Cover[])[];
  /** Covers in some other order. */
  readonly ranges: readonly Cover[];
  /** A record that may match, and is found without an index. */
  readonly recordId?: string;
}

const EVERY_WRITE = [Term.published(false), Term.published(true)];

export function planFor(filter: RecordsFilter, by: SortBy): Plan {
  if (filter.recordId !== undefined) return { lanes: [], ranges: [], recordId: filter.recordId };

  const contextRoot = filter.contextId?.slice(filter.contextId.lastIndexOf('/') + 1);
  const terms = termsOf(filter, contextRoot);
  const periods = { created: filter.dateCreated, updated: filter.dateUpdated, published: filter.datePublished };
  const lanes = [
    terms.map((anyOf) => coverOf(Lane.common, anyOf, Object.values(periods))),
    terms.map((anyOf) => coverOf(Lane[by], anyOf, [periods[by]])),
  ];

  const ranges = valueRangesOf(filter);
  for (const other of ['created', 'updated', 'published'] as const) {
    if (other === by || !periods[other]) continue;
    const everyWrite = other === 'published' ? [Term.published(true)] : EVERY_WRITE;
    ranges.push([Lane.common, Lane[other]].flatMap((lane) => coverOf(lane, everyWrite, [periods[other]])));
  }
  return { lanes, ranges, recordId: contextRoot };
}

/** A filter's terms, as lists: a match has one term of each. Lists that are likely to be rare come first. */
function termsOf(filter: RecordsFilter, contextRoot: string | undefined): string[][] {
  const terms: string[][] = [];
  if (contextRoot !== undefined) terms.push([Term.parentId(contextRoot), Term.ancestor(contextRoot)]);
  if (filter.attester !== undefined) terms.push([Term.attester(filter.attester)]);
  for (const [name, wanted] of Object.entries(filter.tags ?? {})) {
    if (typeof wanted !== 'object') terms.push([Term.tag(name, wanted)]);
  }
  for (const field of ['recipient', 'author'] as const) {
    const dids = [...new Set(didsIn(filter[field]))];
    if (dids.length > 0) terms.push(dids.map(Term[field]));
  }
  for (const field of PLAIN_FIELDS.toReversed()) {
    const value = filter[field];
    if (value !== undefined) terms.push([Term[field](value)]);
  }
  const published = filter.published ?? (filter.datePublished && true);
  if (published !== undefined) terms.push([Term.published(published)]);
  return terms.length > 0 ? terms : [EVERY_WRITE];
}

function coverOf(lane: string, terms: readonly string[], periods: readonly (DateRange | undefined)[]): Cover {
  let gte = '';
  let lt: string | undefined;
  for (const { from, to } of periods.filter((period) => period !== undefined)) {
    if (from !== undefined && from > gte) gte = from;
    if (to !== undefined && (lt === undefined || to < lt)) lt = to;
  }
  return terms.map((term) => ({ bucket: termBucket(lane, term), gte, lt }));
}

function valueRangesOf({ dataSize, tags = {} }: RecordsFilter): Cover[] {
  const boundsOf = ({ gt, gte, lt, lte }: ValueRange<string | number>): Omit<Slice, 'bucket'> =>
    valueBounds(gt ?? gte, lt ?? lte);
  const ranges: Cover[] = dataSize ? [[{ bucket: SIZE_SCALE, ...boundsOf(dataSize) }]] : [];
  for (const [name, wanted] of Object.entries(tags)) {
    if (typeof wanted !== 'object') continue;
    if ('startsWith' in wanted) {
      ranges.push([{ bucket: tagScale(name, ''), ...prefixBounds(wanted.startsWith) }]);
      continue;
    }
    const sample = wanted.gt ?? wanted.gte ?? wanted.lt ?? wanted.lte;
    if (sample !== undefined) ranges.push([{ bucket: tagScale(name, sample), ...boundsOf(wanted) }]);
  }
  return ranges;
}
