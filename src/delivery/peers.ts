/** Signed calls to providers, and where a DID's providers are. */
import { type ByteStream, toBase64Url } from '../base/bytes.js';
import { ReplicaError } from '../base/error.js';
import type { JsonObject } from '../base/json.js';
import { withTimeout } from '../base/timeout.js';
import { Lru } from '../base/lru.js';
import { sha256 } from '../crypto/hash.js';
import { endpointsIn } from '../identity/endpoints.js';
import type { DidDocument, Signer } from '../identity/types.js';
import { checkShape, type Shape } from '../message/shapes/shape.js';
import type { Network } from '../net/port.js';
import type { Services } from '../replica/tenant.js';
import { HttpChannel } from '../wire/client/http-channel.js';
import { providerDidAt } from '../wire/client/introduce.js';
import { withRaw } from '../wire/protocol/json-rpc.js';
import { errorIn, fromPeer } from '../wire/client/replies.js';
import { signCall } from '../wire/client/sign-call.js';
import type { Signed } from './protocol/protocol.js';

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

export const digestOf = (body: string): string => toBase64Url(sha256(body));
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

  /** The DID in its `/info`: '' if it has none, and `undefined` if it does not answer. */
  providerAt(endpoint: string): Promise<string | undefined> {
    const { self, services, network, signal } = this.options;
    if (endpoint === self?.endpoint) return Promise.resolve(self.did);
    const known = this.#providers.get(endpoint);
    if (known && known.until > services.clock.now()) return known.did;
    const read = async (limited: AbortSignal): Promise<string> =>
      (await providerDidAt(network, endpoint, limited)) ?? '';
    const did = withTimeout(services.clock, INFO_TIMEOUT_MS, signal, read).catch(
      () => void (entry.until = services.clock.now() + PROVIDER_UNKNOWN_MS),
    );
    const entry = { until: services.clock.now() + PROVIDER_KNOWN_MS, did };
    this.#providers.set(endpoint, entry);
    return did;
  }

  /** The call works only at `endpoint`, whoever takes it there. */
  async sign(endpoint: string, method: string, fields: object): Promise<Signed> {
    const { signer, services } = this.options;
    const body = JSON.stringify(fields);
    return { message: await signCall(services, signer, { method, endpoint, digest: digestOf(body) }), body };
  }

  async ask<Reply>(endpoint: string, method: string, fields: object, shape: Shape): Promise<Reply> {
    return this.send(endpoint, method, await this.sign(endpoint, method, fields), shape);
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
    const signed = await this.sign(endpoint, method, fields);
    const { reply, data } = await (endpoint === self?.endpoint
      ? self.answer(method, { ...signed })
      : new HttpChannel(network, endpoint, AbortSignal.any([signal])).transfer(method, JSON.stringify(signed)));
    if (data) return data;
    throw errorIn(reply as JsonObject) ?? new ReplicaError('DataMissing', 'The remote sent no data.');
  }
}
