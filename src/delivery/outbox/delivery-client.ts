/** Takes shipments to providers: one request each, or by way of coordinators. */
import { expected, ReplicaError } from '../../base/error.js';
import type { Infer } from '../../base/shape.js';
import type { Bundle } from './evidence.js';
import { pack, parcelOf } from '../protocol/pack.js';
import type { Peers } from '../peers.js';
import {
  DeliveryMethod,
  entriesJson,
  type Manifest,
  MAX_FORWARDS,
  MAX_TENANTS_NAMED,
  Replies,
  Status,
  type Statuses,
} from '../protocol/protocol.js';
import { assignShares, rank } from '../protocol/relay.js';
import type { Shipment } from './targets.js';

/** A coordinator's time limit for each target. The origin then tries a slower one itself. */
export const FORWARD_TIMEOUT_MS = 5_000;
const COORDINATOR_TIMEOUT_MS = 20_000;
const MAX_RELAY_ROUNDS = 3;
/** The statuses that refuse a request as it is, so that sending it again would not help. */
const UNFIT_STATUSES = [400, 413];

/** A shipment's tenants, by the endpoints of their providers. */
export type Addressed = { readonly shipment: Shipment; readonly tenants: ReadonlyMap<string, readonly string[]> };

/** Told once for each request that an endpoint has answered or failed. */
export interface Outcomes {
  /** The endpoint has answered. `unhosted` are its tenants with the status 404, and `later` those with 503. */
  answered(endpoint: string, tenants: { readonly unhosted: string[]; readonly later: string[] }): void;
  failed(endpoint: string, error: ReplicaError): void;
}

type DeliverReply = Infer<typeof Replies.deliver>;

export class DeliveryClient {
  constructor(
    private readonly peers: Peers,
    private readonly owner: string,
    private readonly outcomes: Outcomes,
  ) {}

  /** Sends straight to one endpoint. With `asNotices` it sends no messages, and the receivers compare. */
  async direct(endpoint: string, addressed: readonly Addressed[], asNotices = false): Promise<void> {
    const shipments = addressed.map(({ shipment, tenants }) => ({ ...shipment, tenants: tenants.get(endpoint) ?? [] }));
    const wanted = shipments.filter(({ tenants }) => tenants.length > 0);
    for (const { parcels, messages } of await pack(wanted, asNotices)) {
      const reply = await this.#post(endpoint, { owner: this.owner, parcels }, entriesJson(messages.values()));
      if (!(reply instanceof ReplicaError)) continue;
      if (!asNotices && UNFIT_STATUSES.includes(reply.status ?? 0)) return this.direct(endpoint, addressed, true);
      return this.outcomes.failed(endpoint, reply);
    }
  }

  async relay({ shipment, tenants }: Addressed): Promise<void> {
    const relays = (await shipment.load()).map((bundle) =>
      this.#relay({ shipment: { ...shipment, load: () => Promise.resolve([bundle]) }, tenants }, bundle),
    );
    await Promise.all(relays);
  }

  /** Sends through coordinators. Unconfirmed targets are assigned again, and at last sent to directly. */
  async #relay({ shipment, tenants }: Addressed, bundle: Bundle): Promise<void> {
    const origin = this.peers.ownEndpoint ?? '';
    const entries = entriesJson(bundle.messages);
    const manifestFor = (endpoint: string): Manifest => ({
      owner: this.owner,
      parcels: [parcelOf(shipment, bundle, tenants.get(endpoint) ?? [])],
    });

    const isOrdinary = (endpoint: string): boolean =>
      endpoint !== origin && (tenants.get(endpoint)?.length ?? 0) <= MAX_TENANTS_NAMED;
    const waiting = new Set([...tenants.keys()].filter(isOrdinary));
    const sending = [...tenants.keys()]
      .filter((endpoint) => !waiting.has(endpoint))
      .map((endpoint) => this.direct(endpoint, [{ shipment, tenants }]));
    const sendDirectly = (endpoint: string): void => {
      if (waiting.delete(endpoint)) sending.push(this.direct(endpoint, [{ shipment, tenants }]));
    };

    const coordinate = async (coordinator: string, targets: readonly string[]): Promise<string[]> => {
      const forward = [];
      for (const endpoint of targets.slice(0, MAX_FORWARDS)) {
        forward.push({ endpoint, ...(await this.peers.sign(endpoint, DeliveryMethod.deliver, manifestFor(endpoint))) });
      }
      waiting.delete(coordinator);
      const reply = await this.#post(
        coordinator,
        { ...manifestFor(coordinator), forward },
        entries,
        COORDINATOR_TIMEOUT_MS,
      );
      if (reply instanceof ReplicaError) {
        this.outcomes.failed(coordinator, reply);
        return [];
      }
      return forward.flatMap(({ endpoint }, at) => {
        const statuses = reply.forwarded?.[at];
        if (statuses && waiting.delete(endpoint)) this.#heard(endpoint, manifestFor(endpoint), statuses);
        return statuses === null ? endpoint : [];
      });
    };

    for (let round = 0; round < MAX_RELAY_ROUNDS && waiting.size > 0; round++) {
      const shares = assignShares(rank([origin, ...waiting], shipment.label.contextId, shipment.cid), origin);
      const unreached = await Promise.all(
        shares.map(async ({ coordinator, targets }) => {
          if (coordinator !== origin) return coordinate(coordinator, targets);
          targets.forEach(sendDirectly);
          return [];
        }),
      );
      // Unreached endpoints get it directly, since they would make poor coordinators in the next round.
      unreached.flat().forEach(sendDirectly);
    }
    [...waiting].forEach(sendDirectly);
    await Promise.all(sending);
  }

  async #post(
    endpoint: string,
    manifest: Manifest,
    entries: string,
    timeoutMs?: number,
  ): Promise<DeliverReply | ReplicaError> {
    const { peers } = this;
    const signed = await peers.sign(endpoint, DeliveryMethod.deliver, manifest);
    const reply = await peers
      .send<DeliverReply>(endpoint, DeliveryMethod.deliver, signed, Replies.deliver, { entries, timeoutMs })
      .catch(expected);
    if (!(reply instanceof ReplicaError)) this.#heard(endpoint, manifest, reply.statuses);
    return reply;
  }

  #heard(endpoint: string, { parcels }: Manifest, statuses: Statuses): void {
    const withCode = (code: number): string[] => [
      ...new Set(parcels.flatMap(({ tenants }, at) => tenants.filter((did) => statuses[at]?.[did]?.code === code))),
    ];
    this.outcomes.answered(endpoint, { unhosted: withCode(Status.unhosted.code), later: withCode(Status.later.code) });
  }
}
