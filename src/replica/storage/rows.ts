import type { MessageId } from '../../rules/fold/facts.js';
import { type Store, under } from '../../store/port.js';
import { StoredMessage } from './stored-message.js';
import { idKey, sortable, Table, trailingNumber } from './layout.js';

const PAGE_ROWS = 500;

/** Reads one tenant's committed rows. Keys here lack the tenant's prefix. */
export class Rows {
  constructor(
    readonly store: Store,
    readonly prefix: string,
  ) {}

  async get(keys: readonly string[]): Promise<(string | undefined)[]> {
    return keys.length === 0 ? [] : this.store.get(keys.map((key) => this.prefix + key));
  }

  /** Rows whose keys start with `bucket`. The bounds, and the keys returned, are what follows it. */
  async scan(
    bucket: string,
    range: { gte?: string; lt?: string; limit: number; reverse?: boolean },
  ): Promise<[suffix: string, value: string][]> {
    const start = this.prefix + bucket;
    const lt = range.lt === undefined ? under(start).lt : start + range.lt;
    const rows = await this.store.scan({ ...range, gte: start + (range.gte ?? ''), lt });
    for (const row of rows) row[0] = row[0].slice(start.length);
    return rows;
  }

  /** All rows of a bucket, a page at a time. */
  async *pages(bucket: string, gte = '', limit = PAGE_ROWS): AsyncGenerator<[suffix: string, value: string][]> {
    for (;;) {
      const page = await this.scan(bucket, { gte, limit });
      const last = page.at(-1);
      if (last) yield page;
      if (!last || page.length < limit) return;
      gte = justAfter(last[0]);
    }
  }

  async messages(ids: readonly MessageId[]): Promise<(StoredMessage | undefined)[]> {
    const rows = await this.get(ids.map((id) => Table.message + sortable(id)));
    return ids.map((id, at) => (rows[at] === undefined ? undefined : StoredMessage.decode(id, rows[at])));
  }

  async idsOf(cids: readonly string[]): Promise<(MessageId | undefined)[]> {
    const rows = await this.get(cids.map((cid) => Table.cid + idKey(cid)));
    return rows.map((row) => (row === undefined ? undefined : trailingNumber(row)));
  }

  async messagesByCid(cids: readonly string[]): Promise<(StoredMessage | undefined)[]> {
    const ids = await this.idsOf(cids);
    const found = await this.messages(ids.filter((id) => id !== undefined));
    let next = 0;
    return ids.map((id) => (id === undefined ? undefined : found[next++]));
  }

  /** For each message, the one that says where it belongs: itself, or for a delete its record's initial write. */
  async subjectsOf(storedMessages: readonly StoredMessage[]): Promise<(StoredMessage | undefined)[]> {
    const isDelete = ({ state, message }: StoredMessage): boolean => !state.initial && message.type === 'RecordsDelete';
    const origins = await this.messages(storedMessages.filter(isDelete).map(({ state }) => state.initialId ?? 0));
    let next = 0;
    return storedMessages.map((stored) => (isDelete(stored) ? origins[next++] : stored));
  }

  /** Every held message, in order of arrival. */
  async *allMessages(): AsyncGenerator<StoredMessage[]> {
    for await (const page of this.pages(Table.message)) {
      yield page.map(([id, row]) => StoredMessage.decode(trailingNumber(id), row));
    }
  }

  /** The messages that a table lists, where each key ends in an id. */
  async *listed(bucket: string): AsyncGenerator<StoredMessage[]> {
    for await (const page of this.pages(bucket)) {
      yield (await this.messages(page.map(([key]) => trailingNumber(key)))).filter((stored) => stored !== undefined);
    }
  }
}

/** The lowest key above this one. */
export const justAfter = (key: string): string => `${key} `;
