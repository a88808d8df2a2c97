/** The library as an app sees it. docs/library.md is its manual. */
import type { ClosureFailure } from '../closure/failure.js';
import type { PortableDid, Signer } from '../identity/types.js';
import type { Link } from '../link/interface.js';
import type {
  DateSort,
  EncodedWriteJson,
  MessageJson,
  PaginationCursor,
  ProtocolDefinition,
  RecordsFilter,
  Tags,
  WriteJson,
} from '../message/json.js';
import type { GrantScope } from '../message/types.js';
import type { Explanation } from '../replica/query/explain.js';
import type { SyncScope } from '../rules/scope.js';
import type { RecordData } from './content.js';
import type { DelegationOptions, DelegationResult, SyncDelegation } from './sharing/delegation-list.js';
import type { StorageOptions } from './host.js';
import type { DwnRecord } from './record.js';
import type { TenantStatus } from './status.js';
import type { SyncStatus } from './links/sync-status.js';

export interface ReplicaOptions extends StorageOptions {
  /** Who signs this replica's writes and calls: a portable DID, or a signer that keeps its key to itself. */
  readonly identity: PortableDid | Signer;
  /** Whose data it is. By default the identity's own. */
  readonly tenant?: string;
  /** Opens a location that so far holds only other tenants. Otherwise that is taken for a wrong identity. */
  readonly addTenant?: boolean;
}

/** On what ground someone other than the tenant writes. */
export interface Authority {
  readonly role?: string;
  readonly grantId?: string;
  readonly delegatedGrant?: EncodedWriteJson;
}

export interface Destination {
  /** The DID in whose tenant the change is made, if not in this one. The call then resolves once it is queued. */
  readonly target?: string;
}

export interface UpdateOptions extends Authority, Destination {
  readonly data?: RecordData;
  readonly dataFormat?: string;
  /** `null` removes them. */
  readonly tags?: Tags | null;
  readonly published?: boolean;
  /** Carried and signed. Encrypting the data is up to the app. */
  readonly encryption?: WriteJson['encryption'];
}

export interface WriteOptions extends UpdateOptions {
  readonly data: RecordData;
  readonly protocol?: string;
  readonly protocolPath?: string;
  readonly parentContextId?: string;
  readonly recipient?: string;
  readonly schema?: string;
  readonly squash?: boolean;
}

export interface QueryOptions {
  readonly dateSort?: DateSort;
  readonly limit?: number;
  readonly cursor?: PaginationCursor;
}

export interface SyncOptions {
  /** By default the whole tenant. */
  readonly scope?: Partial<SyncScope>;
  /** Ids of `Messages` grants from the tenant, for an identity that is not the tenant. */
  readonly grants?: readonly string[];
}

export interface GrantOptions {
  readonly grantee: string;
  readonly scope: GrantScope;
  readonly expires: Date;
  readonly delegated?: boolean;
  readonly publication?: 'Required' | 'Prohibited';
}

export interface ConsentOptions {
  readonly protocol: string;
  /** In whose tenant the context lies. Without one, anyone's. */
  readonly owner?: string;
  /** The id of its root record. Without one, every context of the protocol. */
  readonly contextId?: string;
  /** Other protocols that the context needs. */
  readonly protocols?: readonly string[];
}

export interface ContextOptions extends ConsentOptions {
  readonly owner: string;
}

/** `accept`, `follow` and `decline` take it as it is. */
export interface Invitation extends ContextOptions {
  readonly protocols: readonly string[];
  /** When the provider got it. */
  readonly received: string;
}

export type RecordChange =
  /** `return`: a state that was shown before, and then deleted, withdrawn or replaced, holds again. */
  | { readonly type: 'write' | 'return'; readonly recordId: string; readonly record: DwnRecord }
  /** `withdraw`: the record is gone with no delete of its own. `explain` says why. */
  | { readonly type: 'delete' | 'withdraw'; readonly recordId: string };

/** A write made here that no longer shows, because of a message made elsewhere. */
export interface LostWrite extends Pick<Explanation, 'state' | 'code' | 'cause' | 'decidedBy'> {
  /** What was written. Its data can be read, unless the tenant has deleted the record. */
  readonly record: DwnRecord;
  /** The message whose CID is `decidedBy`. */
  readonly decider?: MessageJson;
}

/** The first two arguments of React's `useSyncExternalStore`. It is kept up to date only while it has a listener. */
export interface Live<Value> {
  /** Returns a function that removes the listener. */
  readonly subscribe: (listener: () => void) => () => void;
  /** Gives the same object until something has changed. */
  readonly getSnapshot: () => Value;
}

export interface QuerySnapshot {
  /** A record that has not changed stays the same object. */
  readonly records: readonly DwnRecord[];
  readonly cursor?: PaginationCursor;
  /** Until the first result. */
  readonly loading: boolean;
  /** Why it is no longer kept up to date. */
  readonly error?: Error;
}

/**
 * One link to each of the tenant's providers, but for those whose delegation the tenant has revoked. It follows the DID
 * document and the revocations until it, or the replica, is closed.
 */
export interface LinkSet {
  readonly links: readonly Link[];
  /** Tells of each link to a provider that the document names later. Returns a function that removes the listener. */
  on(name: 'link', listener: (link: Link) => void): () => void;
  /**
   * Resolves once every provider has all that this replica or any of them had at the call. If a link cannot match, it
   * rejects with that cause once the others have.
   */
  synced(options?: { signal?: AbortSignal }): Promise<{ root: string }>;
  close(): Promise<void>;
}

/** One tenant's data. A refused write rejects with a `ReplicaError`; an accepted one is on disk when it resolves. */
export interface Replica {
  readonly tenant: string;
  /** Does nothing if this is the protocol's definition already. */
  configureProtocol(definition: ProtocolDefinition, authority?: Authority): Promise<void>;
  write(options: WriteOptions): Promise<DwnRecord>;
  /** What is left out stays as it is. */
  update(recordId: string, options: UpdateOptions): Promise<DwnRecord>;
  /** `prune` hides the record's descendants too. */
  delete(recordId: string, options?: Authority & Destination & { readonly prune?: boolean }): Promise<void>;
  /**
   * Resolves once a `target` has accepted this message, or this record's latest change, and rejects with its refusal.
   * With `retry: false` it also rejects, as transient, when a try fails. The message stays queued.
   */
  sent(recordIdOrCid: string, options?: { readonly signal?: AbortSignal; readonly retry?: boolean }): Promise<void>;
  /** The remotes that are known to hold this change, or a later one to its record. `wait` waits for the first. */
  reached(
    recordIdOrCid: string,
    options?: { readonly wait?: boolean; readonly signal?: AbortSignal },
  ): Promise<string[]>;
  read(recordId: string): Promise<DwnRecord | undefined>;
  /** One page. It has a cursor if more may follow. */
  query(filter?: RecordsFilter, options?: QueryOptions): Promise<{ records: DwnRecord[]; cursor?: PaginationCursor }>;
  /** Tells of changes from now on, local and replicated. Returns a function that ends it. */
  subscribe(filter: RecordsFilter, listener: (change: RecordChange) => void): () => void;
  /** One page of a query, kept up to date. */
  watch(filter?: RecordsFilter, options?: QueryOptions): Live<QuerySnapshot>;
  /** The `sync` of `status()`, kept up to date. */
  watchStatus(): Live<SyncStatus>;
  /** Tells of losses from now on. Returns a function that ends it. */
  on(name: 'lost', listener: (lost: LostWrite) => void): () => void;
  /** Starts a link, or returns the open one for this remote and scope. */
  sync(url: string, options?: SyncOptions): Link;
  /** The same with each of the tenant's providers. Rejects if its DID names none, or cannot be resolved. */
  syncAll(options?: SyncOptions): Promise<LinkSet>;
  /** Lets providers sync the tenant with each other, by grants to read. Rejects if none of them can be reached. */
  registerSyncDelegation(options?: DelegationOptions): Promise<DelegationResult>;
  /** Gives the delegations that are not revoked a new end. */
  renewSyncDelegation(options?: DelegationOptions): Promise<DelegationResult>;
  revokeSyncDelegation(options?: Omit<DelegationOptions, 'expires'>): Promise<DelegationResult>;
  /** Those that this replica knows of. */
  syncDelegations(): Promise<SyncDelegation[]>;
  /** Lets someone else's context into this tenant, under its owner's rules. Does nothing if it is let in already. */
  accept(options: ConsentOptions): Promise<void>;
  /** Ends what `accept` and `follow` gave for this protocol, owner and context. */
  leave(options: ConsentOptions): Promise<void>;
  /** The contexts that wait at the tenant's providers to be accepted or declined, oldest first. */
  invitations(): Promise<Invitation[]>;
  decline(options: ContextOptions): Promise<void>;
  /** Accepts the context, and lets the tenant's providers subscribe to it in the tenant's name. */
  follow(options: ContextOptions): Promise<void>;
  /** The context stays accepted. */
  unfollow(options: ContextOptions): Promise<void>;
  /** Accepts the context, and fetches what the tenant may read of it from the owner's providers. */
  pull(options: ContextOptions): Promise<{ inSync: boolean }>;
  grant(options: GrantOptions): Promise<DwnRecord>;
  revoke(grantId: string): Promise<void>;
  /** Lets new replicas accept what was signed, before `until`, with the keys that this one has seen under `keyId`. */
  vouchForKey(keyId: string, options?: { readonly until?: Date; readonly publicKeyJwk?: object }): Promise<void>;
  explain(recordIdOrCid: string): Promise<Explanation & { readonly closure?: ClosureFailure }>;
  /** What is kept and not shown, and why. */
  attic(): AsyncIterable<Explanation>;
  status(): Promise<TenantStatus & { readonly sync: SyncStatus }>;
  close(): Promise<void>;
}
