/**
 * Pages of postings. This is part of the store format. A posting is a row of the query indexes or of the dependants, and
 * its bucket is the start of its key: the table with a lane and a term, or with a dependency key.
 *
 * A page holds postings of one bucket, in order. Its key is `Table.postings` and the key of its last posting. Its lines
 * are a CRC-32 of its key and the rest, and then each posting's suffix and value.
 *
 * Invariant: the pages of a bucket do not overlap, and a posting never moves to a page with a higher key. So a reader
 * that takes several steps misses nothing, whatever is merged in between.
 */
import { crc32 } from '#store/platform';
import { utf8 } from '../../base/bytes.js';
import { RowDamaged } from '../../store/errors.js';
import { type Reads, under } from '../../store/port.js';
import { justAfter, type Scanned } from '../../store/table.js';
import { Table } from '../../store/tables.js';

/** About 4 KB. A query that wants a few postings reads a whole page, and a merge rewrites one for a single change. */
const PAGE_POSTINGS = 64;
const MAX_PAGES_AT_ONCE = 32;
const DEPENDANT_BUCKET_CHARS = 23;
const TERM_BUCKET_CHARS = 13;
const PUBLISHED_BUCKET_CHARS = 3;
/** No page has a suffix from this one on, so a scan that starts there and goes down needs no page from above. */
export const UNPACKED_FROM = '~';

/** The length of a key's bucket, or 0 if it is no posting. Scales and dataCids are none, as they arrive in no order. */
export function bucketChars(key: string): number {
  if (key[0] === Table.dependant) return DEPENDANT_BUCKET_CHARS;
  if (key[0] !== Table.index || key[1] === '#' || key[2] === 'd') return 0;
  return key[2] === '+' || key[2] === '-' ? PUBLISHED_BUCKET_CHARS : TERM_BUCKET_CHARS;
}

export interface Page {
  readonly bucket: string;
  /** The key of its last posting. */
  readonly last: string;
  /** By suffix. */
  readonly postings: Scanned[];
}

const checksumOf = (last: string, body: string): string => crc32(utf8(last + body)).toString(36);

/** A tenant's pages. Keys here lack the tenant's prefix. */
export class PostingPages {
  /** Told of a page that fails its checksum, before the read fails. */
  onDamage: ((error: RowDamaged) => void) | undefined;
  readonly #prefix: string;

  constructor(
    private readonly store: Reads,
    tenantPrefix: string,
  ) {
    this.#prefix = tenantPrefix + Table.postings;
  }

  rowKey(last: string): string {
    return this.#prefix + last;
  }

  /** The rows of even pages for these suffixes, which are in order. */
  *encode(bucket: string, suffixes: readonly string[], values: ReadonlyMap<string, unknown>): Generator<Scanned> {
    const size = Math.ceil(suffixes.length / Math.ceil(suffixes.length / PAGE_POSTINGS));
    for (let start = 0; start < suffixes.length; start += size) {
      const lines: unknown[] = [];
      for (const suffix of suffixes.slice(start, start + size)) lines.push(suffix, values.get(suffix));
      const [last, body] = [bucket + String(lines.at(-2)), lines.join('\n')];
      yield [this.rowKey(last), `${checksumOf(last, body)}\n${body}`];
    }
  }

  /** The first postings of a range, by their keys: all, or `limit` and the rest of the pages that were read for those. */
  async scan(gte: string, lt: string, limit: number, reverse = false): Promise<Scanned[]> {
    const found: Scanned[] = [];
    const take = (pages: readonly Page[]): void => {
      for (const { bucket, postings } of pages) {
        for (const [suffix, value] of reverse ? postings.reverse() : postings) {
          const key = bucket + suffix;
          if (key < gte || key >= lt) continue;
          found.push([key, value]);
          if (reverse) lt = key;
          else gte = justAfter(key);
        }
      }
    };
    // A page that ends above the range may start inside it.
    const chars = bucketChars(lt);
    const end = chars > 0 && lt.length > chars ? lt.slice(0, chars) + UNPACKED_FROM : lt;
    if (reverse && lt < end) take(await this.#read(lt, end, 1));

    for (let step = Math.ceil(limit / PAGE_POSTINGS) + 1; found.length < limit; step *= 2) {
      step = Math.min(step, MAX_PAGES_AT_ONCE);
      const pages = await this.#read(gte, reverse || end < lt ? lt : end, step, reverse);
      take(pages);
      if (pages.length < step || (!reverse && (pages.at(-1) as Page).last >= lt)) break;
    }
    return found;
  }

  /** For each key, which are in order, the first page of its bucket that ends at or above it. Only that may hold it. */
  async pagesFor(keys: readonly string[]): Promise<(Page | undefined)[]> {
    const end = under(keys.at(-1)?.slice(0, bucketChars(keys.at(-1) ?? '')) ?? '').lt;
    const pages: (Page | undefined)[] = [];
    let next: Page | undefined;
    for (const [at, key] of keys.entries()) {
      if (at === 0 || (next && next.last < key)) [next] = await this.#read(key, end, 1);
      pages.push(next && key.startsWith(next.bucket) ? next : undefined);
    }
    return pages;
  }

  async #read(gte: string, lt: string, limit: number, reverse = false): Promise<Page[]> {
    const rows = await this.store.scan({ gte: this.rowKey(gte), lt: this.rowKey(lt), limit, reverse });
    return rows.map(([key, row]) => {
      const last = key.slice(this.#prefix.length);
      const body = row.slice(row.indexOf('\n') + 1);
      if (!row.startsWith(`${checksumOf(last, body)}\n`)) {
        const error = new RowDamaged(key);
        this.onDamage?.(error);
        throw error;
      }
      const lines = body.split('\n');
      const postings: Scanned[] = [];
      for (let at = 0; at < lines.length; at += 2) postings.push([lines[at] as string, lines[at + 1] as string]);
      return { bucket: last.slice(0, bucketChars(last)), last, postings };
    });
  }
}
