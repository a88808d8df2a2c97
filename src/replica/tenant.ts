import { type ByteStream, streamOf } from '../base/bytes.js';
import { type Clock, type Random, uuidV4 } from '../base/clock.js';
import { ReplicaError } from '../base/error.js';
import type { Verifier } from '../crypto/types.js';
import type { NewestDocuments } from '../identity/newest-documents.js';
import type { DocumentSource, KeySource, Signer } from '../identity/types.js';
import type { Facts } from '../rules/fold/facts.js';
import { retiredKeyIn } from '../rules/retired-key.js';
import type { Blobs } from '../store/blobs/blobs.js';
import type { Cluster } from '../store/cluster/cluster.js';
import type { Expected, Store } from '../store/port.js';
import { type AtticLimits, isOverfull, tidyAttic } from './maintenance/attic.js';
import type { BudgetLimits } from './ingest/budgets.js';
import { Digests } from './digests/digests.js';
import { submit } from './ingest/submit.js';
import { admit, receiptFor } from './ingest/ingest.js';
import type { Grantors } from './ingest/grantors.js';
import { type Header, newHeader, parseHeader } from './storage/header.js';
import type { StoredMessage } from './storage/stored-message.js';
import { type Incoming, isCandidate, type Prepared, type Receipt } from './ingest/incoming.js';
import { Table, tagOf, tenantPrefix } from './storage/layout.js';
import { finishErasure, isBeingErased, ErasureGuard } from './storage/erasure.js';
import { Log } from './log/log.js';
import { PartialData } from './ingest/partial-data.js';
import { Repudiator } from './ingest/repudiator.js';
import type { Retention } from './log/retention.js';
import { Rows } from './storage/rows.js';
import { standingKeys, reevaluationsOf } from './storage/growth.js';
import { prepare, release } from './ingest/prepare.js';
import { type Opened, Writer } from './storage/writer.js';

/** From here on, parsing a batch takes long enough to be worth doing while the disk works. */
const BULK_MESSAGES = 64;

/** What all tenants of one store share. */
export interface Services {
  readonly store: Store;
  readonly storeId: string;
  readonly cluster: Cluster;
  readonly blobs: Blobs;
  readonly clock: Clock;
  readonly random: Random;
  readonly keys: KeySource & DocumentSource;
  /** What `keys` resolves through. */
  readonly documents: NewestDocuments;
  readonly grantors: Grantors;
  readonly verifier: Verifier;
  readonly attic: AtticLimits;
  readonly retention: Retention;
  /** By tenant, the key with which this device repudiates late arrivals. A provider has none. */
  readonly signers: Map<string, Signer>;
  /** A provider puts its operator's settings here. */
  readonly budgets: { limitsOf(did: string): Promise<BudgetLimits> };
}

export interface CommitOptions {
  /** The link that brought the messages. It will not be told of them. */
  readonly via?: string;
  /** Rows of the caller's own, such as a checkpoint, for the same atomic batch. Read them with `guestRows`. */
  readonly rows?: readonly (readonly [key: string, value: string | undefined])[];
  /** A lease's fence. Once the lease has passed to another process, the commit fails with `LeaseLost`. */
  readonly fence?: Expected;
}

/** One tenant's replica: its two doors, and what can be read from it. */
export class Tenant {
  readonly did: string;
  readonly blobs: Blobs;
  readonly writer: Writer;
  readonly log = new Log(this);
  readonly digests = new Digests(this);
  readonly partialData = new PartialData(this);
  readonly #repudiator = new Repudiator(this);
  readonly rows: Rows;
  readonly erasureGuard: ErasureGuard;

  private constructor(
    readonly services: Services,
    opened: Opened,
    erasure: string | undefined,
  ) {
    const committed = (): void => this.log.notify();
    this.did = opened.header.did;
    this.blobs = services.blobs;
    const erasureGuard = (this.erasureGuard = new ErasureGuard(services.cluster, this.did, erasure, committed));
    const rows = (this.rows = new Rows(erasureGuard, tenantPrefix(this.did)));
    this.writer = new Writer({ rows, erasureGuard, services, committed }, opened);
  }

  /** Writes nothing for a tenant that the store does not have yet. Finishes what a crash interrupted. */
  static async open(services: Services, did: string): Promise<Tenant> {
    const [row, turn, erasure] = await services.store.get(standingKeys(did));
    const header = row ? parseHeader(row) : newHeader(did, tagOf(services.storeId + did), uuidV4(services.random));
    if (header.did !== did)
      throw new ReplicaError('TenantCollision', 'Another tenant here has a DID with the same hash.');
    if (isBeingErased(erasure)) return finishErasure(services, did, erasure).then(() => Tenant.open(services, did));

    const reevaluations = await reevaluationsOf(new Rows(services.store, tenantPrefix(did)));
    const tenant = new Tenant(services, { header, reevaluations, stored: row !== undefined, turn }, erasure);
    if (reevaluations.size > 0) await tenant.read(() => undefined);
    return tenant;
  }

  get header(): Readonly<Header> {
    return this.writer.header;
  }

  /** The direct door. */
  async submit(item: Incoming): Promise<Receipt> {
    const receipt = await submit(this, item);
    const vouches = this.header.blocked > 0 && !!receipt.stored && !!retiredKeyIn(receipt.stored.message, this.did);
    if (receipt.outcome !== 'refused') await this.#afterWrite(vouches);
    return receipt;
  }

  /** The fold's door, in one step. */
  async accept(items: readonly Incoming[], options?: CommitOptions): Promise<Receipt[]> {
    return this.commit(await this.prepare(items), options);
  }

  /** The part of `accept` that can overlap with other batches. */
  prepare(items: readonly Incoming[]): Promise<Prepared[]> {
    const { idleSignal } = this.writer;
    const start = (): Promise<Prepared[]> => prepare(this.services, items, this);
    return idleSignal.isBusy && items.length >= BULK_MESSAGES ? idleSignal.next().then(start) : start();
  }

  async commit(prepared: readonly Prepared[], options: CommitOptions = {}): Promise<Receipt[]> {
    const { via, rows = [], fence } = options;
    let header: Header | undefined;
    const admitted = await this.writer
      .run(
        (txn) => {
          header = txn.header;
          for (const [key, value] of rows) txn.draft.set(Table.extension + key, value);
          return admit(txn, prepared, via);
        },
        { fence },
      )
      .finally(() => release(prepared));

    const vouches =
      this.header.blocked > 0 && prepared.some((p) => isCandidate(p) && retiredKeyIn(p.message, p.message.author));
    await this.#afterWrite(vouches);

    // Later batches, such as those of a long sweep, may have changed the verdicts.
    const stale =
      this.header === header ? [] : admitted.filter((each) => 'hasChanged' in each).map(({ stored }) => stored.id);
    const fresh = new Map((await this.rows.messages(stale)).map((stored) => [stored?.id, stored]));
    return admitted.map((each) =>
      'hasChanged' in each ? receiptFor({ ...each, stored: fresh.get(each.stored.id) ?? each.stored }) : each,
    );
  }

  /** Answers a question about the settled fold. It may be asked more than once, so it must change nothing. */
  read<T>(question: (facts: Facts) => T): Promise<T> {
    return this.writer.run((txn) => txn.facts.ask(question));
  }

  /** Checks the signatures of blocked messages again: their DIDs may resolve by now, or their keys be vouched for. */
  async retryBlocked(): Promise<void> {
    await this.#repudiator.review();
    for await (const page of this.rows.listed(Table.blocked)) {
      const prepared = await this.prepare(page.map(({ message }) => ({ message: message.json })));
      await this.commit(prepared.filter((each) => isCandidate(each) && !each.blockedBy));
    }
  }

  tidy(): Promise<void> {
    return tidyAttic(this.writer, this.services.attic);
  }

  /** The data of a write, if it is held. */
  dataOf(stored: StoredMessage, offset = 0): ByteStream | undefined {
    if (stored.state.blob !== undefined) return this.blobs.read(stored.state.blob, offset);
    const { bytes } = stored;
    return bytes && streamOf(bytes.subarray(offset));
  }

  extensionRows(prefix: string): AsyncGenerator<[suffix: string, value: string][]> {
    return this.rows.pages(Table.extension + prefix);
  }

  async #afterWrite(vouches: boolean): Promise<void> {
    if (vouches) await this.retryBlocked();
    else if (this.#repudiator.hasNewSuspects) await this.#repudiator.review();
    if (isOverfull(this.header, this.services.attic)) await this.tidy();
  }
}
