import { equalBytes, fromUtf8, utf8 } from '../../base/bytes.js';
import { type Batch, type RawRow, type Store, under } from '../../store/port.js';
import { failureOf, same } from './store-expect.js';

/** Where one store is kept. It is empty at first. */
export interface StorePlace {
  /** Called again once the store is closed, and at any time if the store has `sharing`. */
  open(): Promise<Store>;
  /** The store keeps nothing after `close`. */
  readonly isVolatile?: boolean;
}

const ALL = { ...under(''), limit: 2 ** 32 - 1 };
const bytesOf = (length: number, seed: number): Uint8Array => new Uint8Array(length).map((_, at) => at * seed);

export const ROW_CHECKS: Record<string, (store: Store, place: StorePlace) => Promise<void>> = {
  async 'a value comes back as text or as bytes, however it went in'(store) {
    const text = `\ufeffgrüße \u0000 🌍 '); --\\x00`;
    const everyByte = bytesOf(256, 1);
    const none = new Uint8Array();
    const values = { text, utf8: utf8(text), bytes: everyByte, view: everyByte.subarray(7, 9), empty: '', none };
    await store.write(Object.entries(values));
    same('text', await store.get(['text', 'absent', 'utf8', 'none', 'text']), [text, undefined, text, '', text]);
    const bytes = await store.getBytes(['text', 'bytes', 'view', 'empty', 'absent']);
    same('bytes', bytes, [new Uint8Array(utf8(text)), everyByte, Uint8Array.of(7, 8), none, undefined]);
    same('a scan of text', await store.scan({ ...under('text'), limit: 2 }), [['text', text]]);
    same('a scan of bytes', (await store.scan({ ...under('bytes'), limit: 2 })).length, 1);
    same('no keys', await store.get([]), []);
  },

  async 'stored bytes are not shared with the caller'(store) {
    const bytes = Uint8Array.of(1, 2);
    await store.write([['key', bytes]]);
    bytes.fill(0);
    (await store.getBytes(['key']))[0]?.fill(0);
    same('the bytes', await store.getBytes(['key']), [Uint8Array.of(1, 2)]);
  },

  async 'a batch is taken at the call, and one that throws writes nothing'(store) {
    const rows = new Map([['kept', '1']]);
    const written = store.write(rows);
    rows.clear();
    await written;
    function* broken(): Batch {
      yield ['lost', '2'];
      throw new Error('no more rows');
    }
    same('the failure', await failureOf(store.write(broken())), 'no more rows');
    await store.write([]);
    same('the rows', await store.scan(ALL), [['kept', '1']]);
  },

  async 'writes and scans agree with a sorted map'(store) {
    let state = 1;
    const below = (limit: number): number => (state = (state * 48_271) % (2 ** 31 - 1)) % limit;
    const letters = ` !"'/0Z\\a{~`;
    const key = (): string => Array.from({ length: 1 + below(2) }, () => letters[below(letters.length)]).join('');
    const model = new Map<string, string | undefined>();
    for (let round = 0; round < 150; round++) {
      const rows = Array.from({ length: below(12) }, () => [key(), below(3) ? key() : undefined] as const);
      await store.write(rows);
      for (const [key, value] of rows) model.set(key, value);
      const range = { gte: key(), lt: key(), limit: below(30), reverse: below(2) === 0 };
      const expected = [...model]
        .filter(([key, value]) => value !== undefined && key >= range.gte && key < range.lt)
        .sort(([a], [b]) => (a < b !== range.reverse ? -1 : 1));
      same(`the scan ${JSON.stringify(range)}`, await store.scan(range), expected.slice(0, range.limit));
      same('the values', await store.get([...model.keys()]), [...model.values()]);
    }
  },

  async 'a long scan is whole and of one moment, while writes land in the order of their calls'(store) {
    const generation = (n: number): Batch => Array.from({ length: 2500 }, (_, at) => [`${at}`, `${n}`.repeat(500)]);
    await store.write(generation(0));
    const calls = [1, 2, 3, 4].map((n) => Promise.all([store.scan(ALL), store.write(generation(n))]));
    for (const [rows] of await Promise.all(calls)) {
      same('rows and generations', [rows.length, new Set(rows.map(([, value]) => value)).size], [2500, 1]);
    }
    same('the last value', await store.get(['0']), ['4'.repeat(500)]);
  },

  async 'closing lets calls under way finish, and refuses later ones'(store) {
    await store.write([['a', '1']]);
    const calls = Promise.all([store.write([['b', '2']]), store.scan({ ...under('a'), limit: 5 })]);
    await Promise.all([store.close(), store.close()]);
    same('the calls', await calls, [undefined, [['a', '1']]]);
    same('a later read', await failureOf(store.get(['a'])), 'StoreClosed');
    same('a later write', await failureOf(store.write([['c', '3']])), 'StoreClosed');
  },

  async 'long keys and large values come back, also after reopening'(store, place) {
    const [key, value] = [Array.from({ length: 2000 }, (_, at) => (at * at) % 7).join(''), bytesOf(3 * 2 ** 20, 7)];
    await store.write([[key, value]]);
    if (!place.isVolatile) await store.close();
    const [found] = await (place.isVolatile ? store : await place.open()).getBytes([key]);
    same('that the value is whole', !!found && equalBytes(found, value), true);
  },

  async 'a dump, where there is one, is of one moment'(store) {
    if (!store.dump) return;
    const keys = Array.from({ length: 1500 }, (_, at) => String(at).padStart(4, '0'));
    const valueOf = (key: string): string => key.repeat(key.endsWith('99') ? 100_000 : 1);
    await store.write(keys.map((key) => [key, utf8(valueOf(key))]));
    const rows: RawRow[] = [];
    for await (const page of store.dump()) {
      if (rows.length === 0) await store.write(keys.map((key) => [key, undefined]));
      await store.write([[`later ${rows.length}`, '']]);
      rows.push(...page);
    }
    const found = rows.map(([key, value]) => fromUtf8(value) === valueOf(key) && key);
    same('the rows', found, keys);
  },
};
