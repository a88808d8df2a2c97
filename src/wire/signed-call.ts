/** Calls that someone makes in their own name, and not about one tenant's data. */
import { uuidV4 } from '../base/clock.js';
import { isObject, type JsonObject } from '../base/json.js';
import type { Signer } from '../identity/types.js';
import { authenticate } from '../message/authenticate.js';
import { parseMessage } from '../message/parse.js';
import { signDescriptor } from '../message/sign.js';
import { millisOf, timestampOf } from '../message/timestamp.js';
import { authenticationRefusal } from '../replica/intake.js';
import { tagOf } from '../replica/layout.js';
import type { Services } from '../replica/tenant.js';
import { refuse } from './dwn/reply.js';
import { checkFresh, FRESHNESS_MS } from './freshness.js';
import { malformedCall } from './protocol.js';

export interface OpenedCall {
  readonly caller: string;
  readonly call: JsonObject;
  /** True once for each call, in all processes together. */
  readonly isFirst: () => Promise<boolean>;
}

export function signCall(
  { clock, random }: Services,
  signer: Signer,
  fields: JsonObject & { method: string },
): Promise<unknown> {
  const timestamp = timestampOf(clock.now());
  const call = { ...fields, nonce: uuidV4(random) };
  const descriptor = { interface: 'Messages', method: 'Sync', messageTimestamp: timestamp, action: 'root', call };
  return signDescriptor(descriptor, { signer, timestamp });
}

/** Throws the refusal, unless the call is signed, fresh and meant for this method. */
export async function openCall(services: Services, method: string, message: unknown): Promise<OpenedCall> {
  const request = parseMessage(message);
  const { call } = request.descriptor as { call?: unknown };
  if (request.type !== 'MessagesSync' || !isObject(call) || call.method !== method) {
    throw malformedCall('The message must be a MessagesSync whose "call" names this method.');
  }
  const [result] = await authenticate([request], services);
  const refusal = (result && authenticationRefusal(result)) ?? checkFresh(request, services.clock.now());
  if (refusal) refuse(refusal);
  if (request.signer === undefined) throw malformedCall('The call must be signed.');

  const signed = tagOf(request.json.authorization?.signature.payload ?? '');
  const staleAt = millisOf(request.descriptor.messageTimestamp) + FRESHNESS_MS;
  return { caller: request.signer, call, isFirst: () => services.cluster.once(signed, staleAt) };
}

export async function refuseReplay({ isFirst }: Pick<OpenedCall, 'isFirst'>): Promise<void> {
  if (await isFirst()) return;
  refuse({ status: 401, code: 'CallReplayed', cause: 'This call has been made before; sign a new one.' });
}
