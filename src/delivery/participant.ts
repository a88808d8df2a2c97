/** What a tenant's own agent asks of providers: its invitations, who they are, and a context's records. */
import { ReplicaError } from '../base/error.js';
import type { Signer } from '../identity/types.js';
import { linkRecordsOf } from '../link/ledger.js';
import type { Network } from '../net/port.js';
import type { Tenant } from '../replica/tenant.js';
import { Intake } from './intake.js';
import type { Invitation } from './invitations.js';
import { Peers } from './peers.js';
import { contextTag, DeliveryMethod, Replies, type SharedContext } from './protocol.js';
import { Puller } from './pull.js';
import { ViewDigests } from './view-digest.js';
import { compareWithOwner, withEachProvider } from './with-owner.js';

/** A context that is written to all the time may never be equal. */
const MAX_PULL_ROUNDS = 20;

export class Participant {
  readonly #peers: Peers;
  readonly #puller: Puller;

  constructor(
    private readonly tenant: Tenant,
    options: { network: Network; signer: Signer; signal: AbortSignal },
  ) {
    const { services } = tenant;
    const homesOf = async (did: string): Promise<string[]> =>
      did === tenant.did ? [...new Set((await linkRecordsOf(tenant)).map((link) => link.remoteEndpoint))] : [];
    this.#peers = new Peers({ ...options, services, homesOf });
    const intake = new Intake(services, { open: (did) => Promise.resolve(did === tenant.did ? tenant : undefined) });
    this.#puller = new Puller(this.#peers, intake, new ViewDigests());
  }

  /** Of all the tenant's providers that answer, oldest first. `decline` is taken off their lists. */
  async invitations(decline?: SharedContext): Promise<Invitation[]> {
    const { did } = this.tenant;
    const replies = await withEachProvider(this.#peers, did, (endpoint) =>
      this.#peers.ask<{ invitations: Invitation[] }>(
        endpoint,
        DeliveryMethod.invitations,
        { tenant: did, decline },
        Replies.invitations,
      ),
    );
    const distinct = new Map(replies.flatMap(({ invitations }) => invitations).map((each) => [contextTag(each), each]));
    return [...distinct.values()].sort((a, b) => (a.received < b.received ? -1 : 1));
  }

  /** The DIDs of the tenant's providers that answer. */
  providers(): Promise<string[]> {
    return withEachProvider(this.#peers, this.tenant.did, async (endpoint) => {
      const did = await this.#peers.providerAt(endpoint);
      if (did) return did;
      if (did === undefined)
        throw new ReplicaError('RemoteUnavailable', `${endpoint} does not answer.`, { transient: true });
      throw new ReplicaError('RemoteUnsupported', `${endpoint} has no DID of its own, so it cannot follow for you.`);
    });
  }

  /** Resolves to whether the tenant now shows just what the owner serves it. */
  async pull(context: SharedContext): Promise<boolean> {
    const parts = { peers: this.#peers, puller: this.#puller };
    for (let round = 1; ; round++) {
      const { moved, unequal } = await compareWithOwner(parts, context, [this.tenant], [this.tenant.did]);
      if (!moved || round === MAX_PULL_ROUNDS) return unequal.size === 0;
    }
  }
}
