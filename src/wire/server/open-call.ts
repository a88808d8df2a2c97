/** The server's check of a call's signature. What the caller may do is not decided here. */
import { isObject, type JsonObject } from '../../base/json.js';
import { authenticate } from '../../message/authenticate.js';
import { parseMessage } from '../../message/parse.js';
import type { Request } from '../../message/types.js';
import { authenticationRefusal, type Services } from '../../replica/index.js';
import { refuse } from '../dwn/reply.js';
import { checkFresh } from '../protocol/freshness.js';
import { malformedCall } from '../protocol/protocol.js';
import { isFirstUse } from './replay.js';
import { RULES_VERSION, upgradeNeeded } from '../protocol/version.js';
import { checkEndpoint, type Visitor } from './visitor.js';

export interface OpenedCall {
  readonly request: Request;
  /** Who has signed it. */
  readonly caller: string;
  /** The signed part of the call. */
  readonly call: JsonObject;
  /** The URL by which the caller reached this server. */
  readonly endpoint: string;
  /** True once for each call, in all processes together. */
  readonly isFirst: () => Promise<boolean>;
}

/**
 * Throws the refusal, unless the call is signed, fresh, of our version, and meant for this endpoint, this method and
 * `tenant`. A call that someone makes in their own name is for no tenant.
 */
export async function openCall(
  services: Services,
  visitor: Visitor,
  method: string,
  message: unknown,
  tenant?: string,
): Promise<OpenedCall> {
  const request = parseMessage(message);
  const { call } = request.descriptor as { call?: unknown };
  if (isObject(call) && call.version !== RULES_VERSION) {
    throw upgradeNeeded(call.version, { theirs: 'the caller', ours: 'the provider' });
  }
  const isOurs = isObject(call) && call.rpc === method && (tenant === undefined || call.tenant === tenant);
  if (request.type !== 'MessagesSync' || !isOurs) {
    const named = tenant === undefined ? 'this method' : 'this method and this tenant';
    throw malformedCall(`The message must be a MessagesSync whose "call" names ${named}.`);
  }
  const { endpoint } = call;
  checkEndpoint(visitor, endpoint);
  const [result] = await authenticate([request], services);
  const refusal = (result && authenticationRefusal(result)) ?? checkFresh(request, services.clock.now());
  if (refusal) refuse(refusal);
  if (request.signer === undefined) throw malformedCall('The call must be signed.');
  return { request, caller: request.signer, call, endpoint, isFirst: () => isFirstUse(services, request) };
}
