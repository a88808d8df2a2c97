/** Keeps the newest document that was seen of each did:dht. A gateway cannot forge one, but it can serve an old one. */
import { ReplicaError } from '../base/error.js';
import { Lru } from '../base/lru.js';
import { Queue } from '../base/queue.js';
import type { Cluster } from '../store/cluster/cluster.js';
import { succeeds } from '../store/errors.js';
import { JsonTable } from '../store/table.js';
import { StoreTable } from '../store/tables.js';
import { methodOf, parseDidDocument, type Resolution } from './did.js';
import { isNewer, sequenceIn } from './sequence.js';
import type { DidDocument, DidResolver, PortableDid } from './types.js';

/** Each DID's newest document. */
const DOCUMENTS = new JsonTable<Version>(StoreTable.didDocument);

/** A limit, since strangers can make DIDs. No document is evicted: an older one could then take its place. */
const MAX_STORED_DOCUMENTS = 250_000;
const MAX_UNSTORED_DOCUMENTS = 10_000;

interface Version {
  /** The sequence number, as it was published. */
  readonly versionId: string;
  readonly document: DidDocument;
}

const follows = (version: Version, other: Version | undefined): boolean =>
  !other || isNewer(BigInt(version.versionId), BigInt(other.versionId));

function versionOf(did: string, value: unknown, metadata: unknown): Version | undefined {
  const sequence = sequenceIn(metadata);
  const document = sequence !== undefined && methodOf(did) === 'dht' ? parseDidDocument(value, did) : undefined;
  return document && { versionId: String(sequence), document };
}

export class NewestDocuments implements DidResolver {
  readonly #saves = new Queue();
  /** What the next save will write. Look-ups come in hundreds, and share one synced batch. */
  readonly #pending = new Map<string, Version>();
  /** Documents that could not be stored. */
  readonly #unstored = new Lru<string, Version>(MAX_UNSTORED_DOCUMENTS);

  constructor(
    private readonly resolver: DidResolver,
    private readonly cluster: Cluster,
    /** A tenant's own document is stored whatever the count. */
    private readonly isTenant: (did: string) => Promise<boolean>,
    private readonly maxStored = MAX_STORED_DOCUMENTS,
  ) {}

  /** An answer without a sequence number, which only an app's own resolver gives, is passed on as it is. */
  async resolve(did: string): Promise<Resolution> {
    const resolution = await this.resolver.resolve(did);
    const { didDocument, didDocumentMetadata, didResolutionMetadata } = resolution;
    const seen = didResolutionMetadata?.error ? undefined : versionOf(did, didDocument, didDocumentMetadata);
    if (!seen) return resolution;
    const { document, versionId } = await this.#newest(seen);
    return { didDocument: document, didDocumentMetadata: { versionId } };
  }

  /** Takes note of the document that an identity was last published with. */
  async remember({ uri, document, metadata }: PortableDid): Promise<void> {
    const published = versionOf(uri, document, metadata);
    if (published) await this.#newest(published);
  }

  /** Returns the newer of this version and the known one, once it is on disk. */
  async #newest(seen: Version): Promise<Version> {
    const did = seen.document.id;
    let known = await this.#known(did);
    if (follows(seen, known)) {
      if (follows(seen, this.#pending.get(did))) this.#pending.set(did, seen);
      await this.#saves.run(() => this.#save());
      known = await this.#known(did);
    }
    return known && follows(known, seen) ? known : seen;
  }

  async #known(did: string): Promise<Version | undefined> {
    const stored = await DOCUMENTS.get(this.cluster.store, did);
    const unstored = this.#unstored.get(did);
    return unstored && follows(unstored, stored) ? unstored : stored;
  }

  async #save(): Promise<void> {
    const versions = [...this.#pending.values()];
    this.#pending.clear();
    try {
      while (versions.length > 0 && !(await succeeds(this.#write(versions))));
    } catch (error) {
      // Reads go on while the disk is full.
      if (!(error instanceof ReplicaError)) throw error;
      for (const version of versions) this.#keepInMemory(version);
    }
  }

  /** Throws `StoreConflict` if another process has written one of the rows meanwhile. */
  async #write(versions: readonly Version[]): Promise<void> {
    const keys = [...versions.map(({ document }) => DOCUMENTS.prefix + document.id), StoreTable.didCount];
    const before = await this.cluster.store.get(keys);
    let count = Number(before.at(-1) ?? 0);
    const batch: [string, string | undefined][] = [];
    for (const [at, version] of versions.entries()) {
      const did = version.document.id;
      const stored = DOCUMENTS.decode(before[at]);
      if (!stored && count >= this.maxStored && !(await this.isTenant(did))) this.#keepInMemory(version);
      else if (follows(version, stored)) {
        batch.push(DOCUMENTS.row(did, version));
        if (!stored) count++;
      }
    }
    const expected = keys.map((key, at) => [key, before[at]] as const);
    if (batch.length > 0) await this.cluster.writeIf(expected, [...batch, [StoreTable.didCount, String(count)]]);
  }

  #keepInMemory(version: Version): void {
    const did = version.document.id;
    if (follows(version, this.#unstored.get(did))) this.#unstored.set(did, version);
  }
}
