import { LRUCache } from 'lru-cache';
import type { ByteStream } from '../base/bytes.js';
import { quote, ReplicaError } from '../base/error.js';
import type { JsonObject } from '../base/json.js';
import { timestampOf } from '../message/timestamp.js';
import { type Rate, TokenBucket } from '../net/rate-limit.js';
import type { Host } from '../replica/host.js';
import { tagOf } from '../replica/layout.js';
import { ProgressGapError } from '../replica/log.js';
import type { Tenant } from '../replica/tenant.js';
import type { SyncScope } from '../rules/scope.js';
import { type Caller, identify } from './caller.js';
import { processMessage } from './dwn/process.js';
import { errorReply, OK, refusalReply, type Reply } from './dwn/reply.js';
import { subscribeMessage } from './dwn/subscribe.js';
import { eventsFeed } from './events.js';
import type { Feed } from './feed.js';
import { STALE_REQUEST } from './freshness.js';
import { errorFrame, parseRequest, resultFrame, RpcCode, RpcError, type RpcId, type RpcRequest } from './json-rpc.js';
import { closure, diff, download, fetch, roots } from './methods.js';
import { Method } from './protocol.js';
import { push } from './push.js';
import { upload } from './upload.js';

export const PROCESS_MESSAGE = 'dwn.processMessage';
export const SUBSCRIBE_MESSAGE = 'rpc.subscribe.dwn.processMessage';

/** A call is taken once. This many are remembered, which at 300 a second spans the time that one is fresh. */
const MAX_REMEMBERED_CALLS = 200_000;
/** For each socket, and for each address that uses HTTP. A link at full speed makes about a hundredth of this. */
export const REQUEST_RATE: Rate = { perSecond: 5_000, burst: 20_000 };
const MAX_RATED_ADDRESSES = 10_000;
const MAX_DID_CHARS = 2_000;

export interface ServerOptions {
  readonly host: Host;
  /** Whether this DID is a tenant here. */
  hosts(did: string): boolean | Promise<boolean>;
  /** The scopes that feed a tenant's replica, if it is a partial one. */
  covers?(tenant: Tenant): Promise<readonly SyncScope[] | undefined>;
  /** Further methods, which have no `target`. Each resolves to its reply. */
  readonly methods?: Readonly<Record<string, (params: JsonObject, caller: { address?: string }) => Promise<object>>>;
  readonly rate?: Rate;
  /** Told of our own trouble, such as a full disk or a bug. The caller gets an error reply. */
  onError(error: unknown): void;
}

export interface Response {
  readonly text: string;
  /** Record data, which only HTTP can carry. */
  readonly data?: ByteStream;
}

/** The JSON-RPC methods, for any transport. `Connection` serves them on a socket. */
export class Server {
  readonly #options: ServerOptions;
  readonly #seenCalls = new LRUCache<string, true>({ maxSize: MAX_REMEMBERED_CALLS, sizeCalculation: () => 1 });
  readonly #allowances = new LRUCache<string, TokenBucket>({ maxSize: MAX_RATED_ADDRESSES, sizeCalculation: () => 1 });

  constructor(options: ServerOptions) {
    this.#options = options;
  }

  /** One request with no socket. `body` is the data that came beside it. Never rejects. */
  async respond(text: string, body?: ByteStream): Promise<Response> {
    let request: RpcRequest;
    try {
      request = parseRequest(text);
    } catch (error) {
      return { text: this.failure(undefined, error) };
    }
    return this.call(request, { body });
  }

  newAllowance(): TokenBucket {
    return new TokenBucket(this.#options.rate ?? REQUEST_RATE);
  }

  /** Throws if the client is over its rate. */
  charge(allowance: TokenBucket): void {
    const retryAfterMs = allowance.take(this.#options.host.services.clock.now());
    if (retryAfterMs === 0) return;
    const cause = `Over the limit of ${(this.#options.rate ?? REQUEST_RATE).perSecond} requests a second.`;
    throw new ReplicaError('RateLimited', cause, { status: 429, transient: true, retryAfterMs });
  }

  /**
   * `turn` resolves once the connection's earlier pushes are done. `address` is whose rate it counts towards, where no
   * connection has counted it. Never rejects.
   */
  async call(
    request: RpcRequest,
    options: { body?: ByteStream; turn?: Promise<unknown>; address?: string },
  ): Promise<Response> {
    const { body, turn, address } = options;
    try {
      if (address !== undefined) {
        const allowance = this.#allowances.get(address) ?? this.newAllowance();
        this.#allowances.set(address, allowance);
        this.charge(allowance);
      }
      const { methods = {} } = this.#options;
      const other = Object.hasOwn(methods, request.method) ? methods[request.method] : undefined;
      const { reply, data } = other
        ? { reply: JSON.stringify(await other(request.params, { address })), data: undefined }
        : await this.#dispatch(request, body, turn ?? Promise.resolve());
      return { text: resultFrame(request.id, `{"reply":${reply}}`), data };
    } catch (error) {
      return { text: this.failure(request.id, error) };
    }
  }

  async subscribe(request: RpcRequest): Promise<{ reply: Reply; tenant: Tenant; feed?: Feed }> {
    const tenant = await this.#tenantOf(request);
    if (request.method === SUBSCRIBE_MESSAGE)
      return { tenant, ...(await subscribeMessage(tenant, request.params.message)) };
    return { tenant, reply: { status: OK }, feed: await eventsFeed(await this.#identify(tenant, request)) };
  }

  /** The response for an error. A refusal is a reply like any other. */
  failure(id: RpcId | undefined, error: unknown): string {
    if (error instanceof RpcError) return errorFrame(id ?? error.id, error.code, error.message);
    const reply = this.replyFor(error);
    if (reply) return resultFrame(id, JSON.stringify({ reply }));
    return errorFrame(id, RpcCode.internalError, 'The server failed; its log has the cause.');
  }

  replyFor(error: unknown): Reply | undefined {
    if (error instanceof ProgressGapError) return errorReply(error);
    if (error instanceof ReplicaError && error.status !== undefined) {
      const reply = refusalReply({ status: error.status, code: error.code, cause: error.message });
      const serverTime = timestampOf(this.#options.host.services.clock.now());
      return error.code === STALE_REQUEST ? { ...reply, serverTime } : { ...reply, retryAfterMs: error.retryAfterMs };
    }
    this.#options.onError(error);
    if (!(error instanceof ReplicaError) || error.code !== 'DiskFull') return undefined;
    return refusalReply({ status: 507, code: error.code, cause: "The server's disk is full." });
  }

  async #dispatch(
    request: RpcRequest,
    body: ByteStream | undefined,
    turn: Promise<unknown>,
  ): Promise<{ reply: string; data?: ByteStream }> {
    const { method, params } = request;
    if (method.startsWith('rpc.')) throw new RpcError(RpcCode.invalidRequest, `${quote(method)} needs a WebSocket.`);
    if (method !== PROCESS_MESSAGE && !Object.values<string>(Method).includes(method)) {
      throw new RpcError(RpcCode.methodNotFound, `There is no method ${quote(method)}.`);
    }
    const tenant = await this.#tenantOf(request);
    if (method === PROCESS_MESSAGE) {
      const data = body ?? (typeof params.encodedData === 'string' ? params.encodedData : undefined);
      const answer = await processMessage(tenant, { message: params.message, data });
      return { reply: JSON.stringify(answer.reply), data: answer.data };
    }

    const caller = await this.#identify(tenant, request);
    switch (method) {
      case Method.roots:
        return { reply: await roots(caller, params, await this.#options.covers?.(tenant)) };
      case Method.diff:
        return { reply: await diff(caller, params) };
      case Method.fetch:
        return { reply: await fetch(caller, params) };
      case Method.closure:
        return { reply: await closure(caller, params) };
      case Method.push:
        return { reply: await push(caller, params, turn) };
      case Method.download:
        return { reply: JSON.stringify({ status: OK }), data: await download(caller, params) };
      default:
        return { reply: await upload(caller, params, body) };
    }
  }

  async #tenantOf({ params: { target } }: RpcRequest): Promise<Tenant> {
    if (typeof target !== 'string' || !target.startsWith('did:') || target.length > MAX_DID_CHARS) {
      throw new RpcError(RpcCode.invalidParams, '"target" must be the DID of a tenant.');
    }
    if (await this.#options.hosts(target)) return this.#options.host.tenant(target);
    throw new ReplicaError('TenantNotHosted', `${quote(target)} is not a tenant here.`, { status: 401 });
  }

  async #identify(tenant: Tenant, { method, params }: RpcRequest): Promise<Caller> {
    const caller = await identify(tenant, method, params.message);
    // By what was signed: an ECDSA signature can be changed, and stay valid.
    const signed = tagOf(caller.request.json.authorization?.signature.payload ?? '');
    if (this.#seenCalls.has(signed)) {
      throw new ReplicaError('CallReplayed', 'This call has been made before; sign a new one.', { status: 401 });
    }
    this.#seenCalls.set(signed, true);
    return caller;
  }
}
