/** Signed calls between providers, and who may speak for whom. */
import { type ByteStream, toBase64Url } from '../base/bytes.js';
import { ReplicaError } from '../base/error.js';
import type { JsonObject } from '../base/json.js';
import { withTimeout } from '../base/timeout.js';
import { Lru } from '../base/lru.js';
import { sha256 } from '../crypto/hash.js';
import { endpointsIn } from '../identity/endpoints.js';
import type { DidDocument, Signer } from '../identity/types.js';
import { checkShape, type Shape } from '../message/shape.js';
import type { Network } from '../net/port.js';
import type { Services } from '../replica/tenant.js';
import { parseResponse } from '../wire/channel.js';
import { HttpChannel } from '../wire/http-channel.js';
import { providerDidAt } from '../wire/introduce.js';
import { withRaw } from '../wire/json-rpc.js';
import { malformedCall } from '../wire/protocol.js';
import { errorIn, fromPeer } from '../wire/replies.js';
import { openCall, type OpenedCall, signCall } from '../wire/signed-call.js';
import type { Signed } from './protocol.js';

const CALL_TIMEOUT_MS = 60_000;
const INFO_TIMEOUT_MS = 10_000;
const MAX_KNOWN_PROVIDERS = 10_000;
const PROVIDER_KNOWN_MS = 10 * 60_000;
const PROVIDER_UNKNOWN_MS = 5_000;

export interface Answer {
  readonly reply: object;
  readonly data?: ByteStream;
}

export interface PeersOptions {
  readonly services: Services;
  readonly network: Network;
  readonly signer: Signer;
  readonly signal: AbortSignal;
  /** Where a DID is at home if its document names no provider, as that of a did:key cannot. */
  readonly homesOf: (did: string) => Promise<readonly string[]>;
  /** For a provider. Calls to itself stay off the network. */
  readonly self?: {
    readonly did: string;
    readonly endpoint: string;
    answer(method: string, params: JsonObject): Promise<Answer>;
  };
}

export type Opened<Body> = OpenedCall & { readonly body: Body };

const digestOf = (body: string): string => toBase64Url(sha256(body));
const endpointsByDocument = new WeakMap<DidDocument, string[]>();

export class Peers {
  readonly #providers = new Lru<string, { until: number; did: Promise<string | undefined> }>(MAX_KNOWN_PROVIDERS);

  constructor(readonly options: PeersOptions) {}

  /** `undefined` while the DID cannot be resolved. */
  async endpointsOf(did: string, options?: { refresh?: boolean }): Promise<readonly string[] | undefined> {
    const document = await this.options.services.keys.document(did, options);
    if (document && !endpointsByDocument.has(document)) endpointsByDocument.set(document, endpointsIn(document));
    const named = document && endpointsByDocument.get(document);
    return named?.length === 0 ? this.options.homesOf(did) : named;
  }

  /** So that later calls go by a newer document, if there is one. */
  refresh(did: string): void {
    void this.options.services.keys.document(did, { refresh: true });
  }

  /** A provider speaks for whoever names it in their DID document, since it is sent their data anyway. */
  async speaksFor(caller: string, did: string): Promise<boolean> {
    if (caller === did) return true;
    let isKnown = true;
    for (const refresh of [false, true]) {
      const endpoints = await this.endpointsOf(did, { refresh });
      const providers = (endpoints ?? []).map((endpoint) => this.providerAt(endpoint));
      if (await anyIs(providers, caller)) return true;
      isKnown = !!endpoints && !(await Promise.all(providers)).includes(undefined);
    }
    if (isKnown) return false;
    const cause = `The providers of ${did} cannot be found out right now.`;
    throw new ReplicaError('ProviderUnverified', cause, { status: 503, transient: true });
  }

  /** The DID in its `/info`: '' if it has none, and `undefined` if it does not answer. */
  providerAt(endpoint: string): Promise<string | undefined> {
    const { self, services } = this.options;
    if (endpoint === self?.endpoint) return Promise.resolve(self.did);
    const known = this.#providers.get(endpoint);
    if (known && known.until > services.clock.now()) return known.did;
    const did = this.#readInfo(endpoint).catch(() => void (entry.until = services.clock.now() + PROVIDER_UNKNOWN_MS));
    const entry = { until: services.clock.now() + PROVIDER_KNOWN_MS, did };
    this.#providers.set(endpoint, entry);
    return did;
  }

  async sign(method: string, fields: object): Promise<Signed> {
    const { signer, services } = this.options;
    const body = JSON.stringify(fields);
    return { message: await signCall(services, signer, { method, digest: digestOf(body) }), body };
  }

  /** Throws the refusal, unless the call is signed, fresh, meant for this method and has this shape. */
  async open<Body>(method: string, shape: Shape, { message, body }: JsonObject): Promise<Opened<Body>> {
    const opened = await openCall(this.options.services, method, message);
    if (typeof body !== 'string' || opened.call.digest !== digestOf(body)) {
      throw malformedCall('The body is not the one that the call was signed for.');
    }
    const fields = parseResponse(body);
    checkShape(shape, fields, 'body', false);
    return { ...opened, body: fields as Body };
  }

  async ask<Reply>(endpoint: string, method: string, fields: object, shape: Shape): Promise<Reply> {
    return this.send(endpoint, method, await this.sign(method, fields), shape);
  }

  /** `entries` is JSON already. */
  async send<Reply>(
    endpoint: string,
    method: string,
    { message, body }: Signed,
    shape: Shape,
    { entries = '[]', timeoutMs = CALL_TIMEOUT_MS } = {},
  ): Promise<Reply> {
    const { self, network, services, signal } = this.options;
    const reply = await (endpoint === self?.endpoint
      ? self.answer(method, { message, body, entries: JSON.parse(entries) }).then(({ reply }) => reply as JsonObject)
      : withTimeout(services.clock, timeoutMs, signal, (limited) =>
          new HttpChannel(network, endpoint, limited).call(method, withRaw({ message, body }, 'entries', entries)),
        ));
    const error = errorIn(reply);
    if (error) throw error;
    fromPeer(() => checkShape(shape, reply, 'reply', false));
    return reply as Reply;
  }

  async download(endpoint: string, method: string, fields: object): Promise<ByteStream> {
    const { self, network, signal } = this.options;
    const signed = await this.sign(method, fields);
    const { reply, data } = await (endpoint === self?.endpoint
      ? self.answer(method, { ...signed })
      : new HttpChannel(network, endpoint, AbortSignal.any([signal])).transfer(method, JSON.stringify(signed)));
    if (data) return data;
    throw errorIn(reply as JsonObject) ?? new ReplicaError('DataMissing', 'The remote sent no data.');
  }

  #readInfo(endpoint: string): Promise<string> {
    const { network, services, signal } = this.options;
    return withTimeout(
      services.clock,
      INFO_TIMEOUT_MS,
      signal,
      async (limited) => (await providerDidAt(network, endpoint, limited)) ?? '',
    );
  }
}

/** Does not wait for a slow one once another has the value. */
function anyIs<T>(values: readonly Promise<T>[], wanted: T): Promise<boolean> {
  return new Promise((resolve) => {
    const settled = values.map(async (value) => (await value) === wanted && resolve(true));
    void Promise.all(settled).then(() => resolve(false));
  });
}
