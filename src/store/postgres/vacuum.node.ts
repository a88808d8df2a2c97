import type { Client } from 'pg';
import { storeClosed } from '../errors.js';
import type { Database } from './database.node.js';

/** A vacuum reads the whole table, so it gets the longest time that a timer can wait. */
const NO_TIMEOUT_MS = 2 ** 31 - 1;

/** Vacuums the table of rows, on connections of its own so that a stop need not wait. */
export class Vacuum {
  readonly #clients = new Set<Client>();
  #isClosed = false;

  constructor(private readonly database: Database) {}

  /** `full` writes the table anew, and locks it meanwhile. */
  async run(full: boolean): Promise<void> {
    const client = await this.database.connect();
    this.#clients.add(client);
    try {
      if (this.#isClosed) throw storeClosed();
      const statement = { text: `VACUUM ${full ? 'FULL ' : ''}dwn_replica.rows`, query_timeout: NO_TIMEOUT_MS };
      await client.query(statement);
    } catch (error) {
      throw this.database.explain(error);
    } finally {
      this.#clients.delete(client);
      await client.end();
    }
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await Promise.all([...this.#clients].map((client) => client.end()));
  }
}
