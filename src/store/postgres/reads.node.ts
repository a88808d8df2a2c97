import type { Range, RawRow, Reads } from '../port.js';
import { byteaArray } from './arrays.node.js';
import type { Query } from './query.node.js';

const FROM = 'SELECT key, value FROM dwn_replica.rows WHERE';
const GET = { name: 'get', text: `${FROM} key = ANY ($1::bytea[])` };
const SCAN = { name: 'scan', text: `${FROM} key >= $1 AND key < $2 ORDER BY key LIMIT $3` };
const SCAN_BACK = { name: 'scan back', text: `${FROM} key >= $1 AND key < $2 ORDER BY key DESC LIMIT $3` };
/** A value's length is known without reading it, so a page can end once it is large enough. */
const DUMP = {
  name: 'dump',
  text: `SELECT key, value FROM (
           SELECT key, value, sum(octet_length(value)) OVER (ORDER BY key) - octet_length(value) AS before
           FROM (${FROM} key > $1 ORDER BY key LIMIT 1000) AS page
         ) AS sized WHERE before < 4000000 ORDER BY key`,
};

type Row = [key: Buffer, value: Buffer];

/** Each read is one statement, and so of one moment. */
export class PostgresReads implements Reads {
  constructor(private readonly query: Query) {}

  async get(keys: readonly string[]): Promise<(string | undefined)[]> {
    return (await this.#values(keys)).map((value) => value?.toString());
  }

  async getBytes(keys: readonly string[]): Promise<(Uint8Array | undefined)[]> {
    return (await this.#values(keys)).map((value) => value && new Uint8Array(value));
  }

  async scan({ gte, lt, limit, reverse }: Range): Promise<[string, string][]> {
    const values = [Buffer.from(gte), Buffer.from(lt), Math.min(limit, Number.MAX_SAFE_INTEGER)];
    const rows = await this.query<Row>(reverse ? SCAN_BACK : SCAN, values);
    return rows.map(([key, value]) => [key.toString(), value.toString()]);
  }

  async *allRows(): AsyncGenerator<RawRow[]> {
    for (let after: Buffer | undefined = Buffer.alloc(0); after;) {
      const rows: Row[] = await this.query<Row>(DUMP, [after]);
      after = rows.at(-1)?.[0];
      if (after) yield rows.map(([key, value]) => [key.toString(), value]);
    }
  }

  async #values([...keys]: readonly string[]): Promise<(Buffer | undefined)[]> {
    const found = new Map<string, Buffer>();
    for (const [key, value] of await this.query<Row>(GET, [byteaArray(keys)])) found.set(key.toString(), value);
    return keys.map((key) => found.get(key));
  }
}
