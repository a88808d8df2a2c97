// A PostgreSQL primary and its standby, behind one address that a failover moves.
import { startPostgres } from '../../support/postgres-server.js';
import { openProxy } from '../proxy.js';

export class Database {
  #primary;
  #standby;
  #address;

  constructor(isSynchronous) {
    this.isSynchronous = isSynchronous;
  }

  async start() {
    this.#primary = await startPostgres();
    const url = await this.#primary.database('lease_ms=2000');
    this.#address = await openProxy(url);
    this.url = Object.assign(new URL(url), { port: new URL(this.#address.url).port }).href;
  }

  /** An asynchronous standby gets nothing that is written after this. */
  async addStandby() {
    this.#standby = await this.#primary.standby({ isSynchronous: this.isSynchronous });
    if (!this.isSynchronous) await this.#standby.lag();
  }

  /** The address moves before the promotion, so clients also meet a standby. */
  async failOver() {
    await this.#primary.close();
    [this.#primary, this.#standby] = [this.#standby, undefined];
    this.#address.aimAt(`postgres://127.0.0.1:${this.#primary.port}`);
    await this.#primary.promote();
  }

  close() {
    return Promise.all([this.#address.close(), this.#primary.close(), this.#standby?.close()]);
  }
}
