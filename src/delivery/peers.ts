/** Signed calls between providers, and who may speak for whom. */
import { LRUCache } from 'lru-cache';
import { type ByteStream, fromUtf8, toBase64Url } from '../base/bytes.js';
import { uuidV4 } from '../base/clock.js';
import { ReplicaError } from '../base/error.js';
import { isObject, type JsonObject } from '../base/json.js';
import { withTimeout } from '../base/timeout.js';
import { sha256 } from '../crypto/hash.js';
import { endpointsIn } from '../identity/endpoints.js';
import type { DidDocument, Signer } from '../identity/types.js';
import { authenticate } from '../message/authenticate.js';
import { buildRequest } from '../message/build.js';
import { parseMessage } from '../message/parse.js';
import { checkShape, type Shape } from '../message/shape.js';
import { timestampOf } from '../message/timestamp.js';
import { readBody } from '../net/body.js';
import type { Network } from '../net/port.js';
import { authenticationRefusal } from '../replica/intake.js';
import { tagOf } from '../replica/layout.js';
import type { Services } from '../replica/tenant.js';
import { parseResponse } from '../wire/channel.js';
import { refuse } from '../wire/dwn/reply.js';
import { checkFresh, FRESHNESS_MS } from '../wire/freshness.js';
import { HttpChannel } from '../wire/http-channel.js';
import { withRaw } from '../wire/json-rpc.js';
import { malformedCall } from '../wire/protocol.js';
import { errorIn, fromPeer } from '../wire/replies.js';
import type { Signed } from './protocol.js';

export const CALL_TIMEOUT_MS = 60_000;
const INFO_TIMEOUT_MS = 10_000;
const MAX_INFO_BYTES = 64 * 2 ** 10;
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
  /** For a provider. Calls to itself stay off the network. */
  readonly self?: {
    readonly did: string;
    readonly endpoint: string;
    answer(method: string, params: JsonObject): Promise<Answer>;
  };
}

export interface Opened<Body> {
  readonly caller: string;
  readonly body: Body;
  /** False if the same call has come before. */
  readonly isFirst: () => Promise<boolean>;
}

const digestOf = (body: string): string => toBase64Url(sha256(body));
const endpointsByDocument = new WeakMap<DidDocument, string[]>();

export class Peers {
  readonly #providers = new LRUCache<string, { until: number; did: Promise<string | undefined> }>({
    maxSize: MAX_KNOWN_PROVIDERS,
    sizeCalculation: () => 1,
  });

  constructor(readonly options: PeersOptions) {}

  /** `undefined` while the DID cannot be resolved. */
  async endpointsOf(did: string, options?: { refresh?: boolean }): Promise<readonly string[] | undefined> {
    const document = await this.options.services.keys.document(did, options);
    if (document && !endpointsByDocument.has(document)) endpointsByDocument.set(document, endpointsIn(document));
    return document && endpointsByDocument.get(document);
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
    const call = { method, digest: digestOf(body), nonce: uuidV4(services.random) };
    const signing = { signer, timestamp: timestampOf(services.clock.now()) };
    return {
      message: await buildRequest('MessagesSync', { action: 'root', call } as { action: 'root' }, signing),
      body,
    };
  }

  /** Throws the refusal, unless the call is signed, fresh, meant for this method and has this shape. */
  async open<Body>(method: string, shape: Shape, { message, body }: JsonObject): Promise<Opened<Body>> {
    const { services } = this.options;
    const request = parseMessage(message);
    const { call } = request.descriptor as { call?: unknown };
    const isOurs = request.type === 'MessagesSync' && isObject(call) && call.method === method;
    if (!isOurs || request.signer === undefined || typeof body !== 'string' || call.digest !== digestOf(body)) {
      throw malformedCall('The message must be a signed MessagesSync whose "call" names this method and this body.');
    }
    const [result] = await authenticate([request], services);
    const refusal = (result && authenticationRefusal(result)) ?? checkFresh(request, services.clock.now());
    if (refusal) refuse(refusal);

    const fields = parseResponse(body);
    checkShape(shape, fields, 'body', false);
    const signed = tagOf(request.json.authorization?.signature.payload ?? '');
    const isFirst = (): Promise<boolean> => services.cluster.once(signed, services.clock.now() + 2 * FRESHNESS_MS);
    return { caller: request.signer, body: fields as Body, isFirst };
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
      : new HttpChannel(network, endpoint, signal).transfer(method, JSON.stringify(signed)));
    if (data) return data;
    throw errorIn(reply as JsonObject) ?? new ReplicaError('DataMissing', 'The remote sent no data.');
  }

  #readInfo(endpoint: string): Promise<string> {
    const { network, services, signal } = this.options;
    return withTimeout(services.clock, INFO_TIMEOUT_MS, signal, async (limited) => {
      const { status, body } = await network.request(`${endpoint.replace(/\/$/, '')}/info`, { signal: limited });
      const did = parseResponse(fromUtf8(await readBody(body, MAX_INFO_BYTES)))?.did;
      if (status >= 500 || status === 429) throw new Error(`HTTP ${status}`);
      return typeof did === 'string' ? did : '';
    });
  }
}

/** Does not wait for a slow one once another has the value. */
function anyIs<T>(values: readonly Promise<T>[], wanted: T): Promise<boolean> {
  return new Promise((resolve) => {
    const settled = values.map(async (value) => (await value) === wanted && resolve(true));
    void Promise.all(settled).then(() => resolve(false));
  });
}
