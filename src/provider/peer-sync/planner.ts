import { ReplicaError } from '../../base/error.js';
import { providersOf, type SyncGrant, syncGrantsOf } from '../../link/delegations.js';
import { linkRecordsOf } from '../../link/ledger.js';
import { endpointOf } from '../../net/endpoint.js';
import type { Tenant } from '../../replica/index.js';
import type { PartContext } from '../part.js';
import { Peer, type PeerListener } from './peer.js';
import { delegatedTo, granteesAt, grantsToInvoke, sharedWith } from './plan.js';
import type { Job } from './link-run.js';

/** The limit on peers. Each takes a socket. */
const MAX_PEERS = 10_000;

export const NOT_DELEGATED = new ReplicaError('NotDelegated', 'The tenant no longer asks for this link.');

/** Finds a tenant's peers, and the links that it wants to them. */
export class Planner {
  readonly #peers = new Map<string, Peer>();
  readonly #self: string;
  readonly #ownEndpoint: string;

  constructor(
    private readonly context: PartContext,
    private readonly listener: PeerListener,
  ) {
    this.#self = context.identity.did;
    this.#ownEndpoint = endpointOf(context.publicUrl);
  }

  /** The tenant's providers. While its DID cannot be resolved, it keeps those that it has links to. */
  async endpointsOf(tenant: Tenant, options?: { refresh?: boolean }): Promise<string[]> {
    const named = (await providersOf(tenant, options)) ?? (options?.refresh ? await providersOf(tenant) : undefined);
    return named ?? (await linkRecordsOf(tenant)).flatMap((link) => (link.delegated ? link.remoteEndpoint : []));
  }

  /** The jobs for each endpoint that is a peer. Each promise waits for a first connection, which gives its DID. */
  jobsOf(did: string, grants: readonly SyncGrant[], endpoints: readonly string[]): Promise<Job[]>[] {
    return this.peersOf(grants, endpoints).map(async (peer) => {
      await peer.known();
      return this.jobsWith(peer, did, grants);
    });
  }

  peersOf(grants: readonly SyncGrant[], endpoints: readonly string[]): Peer[] {
    return [...new Set(endpoints)].flatMap((endpoint) => {
      const isShared = sharedWith({ endpoint, did: undefined }, this.#terms(grants)).length > 0;
      return (isShared && endpoint !== this.#ownEndpoint && this.#peerAt(endpoint)) || [];
    });
  }

  jobsWith(peer: Peer, did: string, grants: readonly SyncGrant[]): Job[] {
    if (!this.#seemsOurs(peer, grants)) {
      return sharedWith(peer, this.#terms(grants)).map((extent) => ({ did, peer, extent }));
    }
    // Deferred, since another provider may yet turn out to answer there.
    peer.defer(did);
    return [];
  }

  isDelegated(grants: readonly SyncGrant[]): boolean {
    return delegatedTo(this.#self, grants, this.#terms(grants).nowMs).length > 0;
  }

  /** The grants to invoke. It is called before each call of a link, so that nothing is sent after a revocation. */
  async grantsFor(tenant: Tenant, { peer, extent }: Job): Promise<SyncGrant[]> {
    const terms = this.#terms(await syncGrantsOf(tenant));
    if (!sharedWith(peer, terms).includes(extent)) throw NOT_DELEGATED;
    return grantsToInvoke(this.#self, terms.grants, terms.nowMs);
  }

  get peers(): Peer[] {
    return [...this.#peers.values()];
  }

  async drop(peers: readonly Peer[]): Promise<void> {
    for (const { endpoint } of peers) this.#peers.delete(endpoint);
    await Promise.all(peers.map((peer) => peer.close()));
  }

  /** Whether the grants say that a silent endpoint is ours. Behind a proxy, ours is often down as we start. */
  #seemsOurs({ endpoint, did, isDown }: Peer, grants: readonly SyncGrant[]): boolean {
    if (!isDown || did !== undefined) return false;
    const grantees = granteesAt(endpoint, grants);
    return grantees.size === 1 && grantees.has(this.#self);
  }

  #peerAt(endpoint: string): Peer | undefined {
    if (!this.#peers.has(endpoint)) {
      if (this.#peers.size < MAX_PEERS) this.#peers.set(endpoint, new Peer(endpoint, this.context, this.listener));
      else this.context.onError(new ReplicaError('TooManyPeers', `The tenants name over ${MAX_PEERS} providers.`));
    }
    const peer = this.#peers.get(endpoint);
    if (peer) peer.neededAtMs = this.context.clock.now();
    return peer;
  }

  #terms(grants: readonly SyncGrant[]): Parameters<typeof sharedWith>[1] {
    return { self: this.#self, grants, nowMs: this.context.clock.now() };
  }
}
