/** The two calls that one provider makes to another in its own name, for all their tenants at once. */
import { toBase64Url } from '../../base/bytes.js';
import { uuidV4 } from '../../base/clock.js';
import { isObject, type JsonObject } from '../../base/json.js';
import { sha256 } from '../../crypto/hash.js';
import type { Signer } from '../../identity/types.js';
import { authenticate } from '../../message/authenticate.js';
import type { ProgressToken } from '../../message/json.js';
import { parseMessage } from '../../message/parse.js';
import { signDescriptor } from '../../message/sign.js';
import { millisOf, timestampOf } from '../../message/timestamp.js';
import { authenticationRefusal } from '../../replica/intake.js';
import { tagOf } from '../../replica/layout.js';
import type { Services } from '../../replica/tenant.js';
import { refuse } from '../../wire/dwn/reply.js';
import { checkFresh, FRESHNESS_MS } from '../../wire/freshness.js';
import { malformedCall } from '../../wire/protocol.js';

export const PeerMethod = { wakes: 'replica.wakes', unchanged: 'replica.unchanged' } as const;

export const MAX_MARKS = 200;

/** Where a link rests in the log of the provider that is asked. */
export interface Mark {
  readonly tenant: string;
  readonly protocol?: string;
  readonly token: ProgressToken;
}

export const digestOfTenants = (marks: readonly Pick<Mark, 'tenant'>[]): string =>
  toBase64Url(sha256(marks.map(({ tenant }) => tenant).join(',')));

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

/** Throws the refusal, unless the call is signed, fresh, new and meant for this method. */
export async function openCall(
  services: Services,
  method: string,
  message: unknown,
): Promise<{ caller: string; call: JsonObject }> {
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
  if (!(await services.cluster.once(signed, millisOf(request.descriptor.messageTimestamp) + FRESHNESS_MS))) {
    refuse({ status: 401, code: 'CallReplayed', cause: 'This call has been made before; sign a new one.' });
  }
  return { caller: request.signer, call };
}
