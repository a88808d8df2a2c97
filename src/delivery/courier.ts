/** Takes shipments to providers: one request each, or by way of coordinators. */
import { ReplicaError } from '../base/error.js';
import type { Held } from '../replica/held.js';
import { MAX_BATCH_ENTRIES, REPLY_CHARS } from '../wire/protocol.js';
import type { Peers } from './peers.js';
import {
  charsOf,
  DeliveryMethod,
  entriesJson,
  type Manifest,
  MAX_FORWARDS,
  MAX_PARCELS,
  MAX_TENANTS_NAMED,
  type Parcel,
  Replies,
  type Statuses,
} from './protocol.js';
import { assignShares, rank } from './relay.js';
import type { Shipment } from './targets.js';

/** What a coordinator gives each of its targets. One that takes longer is then tried by the origin. */
export const FORWARD_TIMEOUT_MS = 5_000;
const COORDINATOR_TIMEOUT_MS = 20_000;
const MAX_RELAY_ROUNDS = 3;

/** A shipment's tenants, by the endpoints of their providers. */
export type Addressed = { readonly shipment: Shipment; readonly tenants: ReadonlyMap<string, readonly string[]> };

/** Told once for each request that an endpoint has answered or failed. */
export interface Outcomes {
  answered(endpoint: string, statuses: Statuses): void;
  failed(endpoint: string, error: ReplicaError): unknown;
}

interface DeliverReply {
  readonly statuses: Statuses;
  readonly forwarded?: readonly (Statuses | null)[];
}

export interface Load {
  readonly parcels: Parcel[];
  readonly messages: Map<string, Held>;
}

/** Fills loads that each fit one request or reply. A shipment without messages makes a notice. */
export function pack(
  contents: readonly { shipment: Shipment; tenants: readonly string[]; messages: Held[] }[],
): Load[] {
  const loads: (Load & { chars: number })[] = [];
  for (const { shipment, tenants: all, messages } of contents) {
    const cids = messages.map(({ cid }) => cid);
    const recordIds = messages.length === 0 ? [] : shipment.label.recordIds;
    for (let at = 0; at < all.length; at += MAX_TENANTS_NAMED) {
      const parcel = { ...shipment.label, recordIds, cids, tenants: all.slice(at, at + MAX_TENANTS_NAMED) };
      let load = loads.at(-1);
      const isFull = !load || load.chars >= REPLY_CHARS || load.parcels.length === MAX_PARCELS;
      if (!load || isFull || load.messages.size + cids.length > MAX_BATCH_ENTRIES) {
        loads.push((load = { parcels: [], messages: new Map(), chars: 0 }));
      }
      load.parcels.push(parcel);
      for (const did of parcel.tenants) load.chars += did.length;
      for (const held of messages) {
        if (!load.messages.has(held.cid)) load.chars += charsOf(held);
        load.messages.set(held.cid, held);
      }
    }
  }
  return loads;
}

export class Courier {
  constructor(
    private readonly peers: Peers,
    private readonly owner: string,
    private readonly outcomes: Outcomes,
  ) {}

  /** With `asNotices` it sends no messages, and the receivers compare. */
  async direct(endpoint: string, addressed: readonly Addressed[], asNotices = false): Promise<void> {
    const contents = [];
    for (const { shipment, tenants } of addressed) {
      const here = tenants.get(endpoint);
      if (here) contents.push({ shipment, tenants: here, messages: asNotices ? [] : await shipment.load() });
    }
    for (const { parcels, messages } of pack(contents)) {
      if (!(await this.#post(endpoint, { owner: this.owner, parcels }, entriesJson(messages.values())))) return;
    }
  }

  /** Whatever no coordinator confirms is shared out again among the rest, and at last sent directly. */
  async relay({ shipment, tenants }: Addressed): Promise<void> {
    const origin = this.peers.options.self?.endpoint ?? '';
    const messages = await shipment.load();
    const entries = entriesJson(messages);
    const cids = messages.map(({ cid }) => cid);
    const manifestFor = (endpoint: string): Manifest => ({
      owner: this.owner,
      parcels: [{ ...shipment.label, cids, tenants: tenants.get(endpoint) ?? [] }],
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
        forward.push({ endpoint, ...(await this.peers.sign(DeliveryMethod.deliver, manifestFor(endpoint))) });
      }
      waiting.delete(coordinator);
      const reply = await this.#post(
        coordinator,
        { ...manifestFor(coordinator), forward },
        entries,
        COORDINATOR_TIMEOUT_MS,
      );
      return forward.flatMap(({ endpoint }, at) => {
        const statuses = reply?.forwarded?.[at];
        if (statuses && waiting.delete(endpoint)) this.outcomes.answered(endpoint, statuses);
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
      // One that a coordinator could not reach would make a poor coordinator.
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
  ): Promise<DeliverReply | undefined> {
    const { peers, outcomes } = this;
    const signed = await peers.sign(DeliveryMethod.deliver, manifest);
    try {
      const reply = await peers.send<DeliverReply>(endpoint, DeliveryMethod.deliver, signed, Replies.deliver, {
        entries,
        timeoutMs,
      });
      outcomes.answered(endpoint, reply.statuses);
      return reply;
    } catch (error) {
      if (!(error instanceof ReplicaError)) throw error;
      outcomes.failed(endpoint, error);
      return undefined;
    }
  }
}
