import { type Clock, type Random, uuidV4 } from '../base/clock.js';
import type { JsonObject } from '../base/json.js';
import type { Signer } from '../identity/types.js';
import { signDescriptor } from '../message/sign.js';
import { timestampOf } from '../message/timestamp.js';

/** The `MessagesSync` in which each of our calls is signed. `fields` become its `call`. */
export function signCall(
  { clock, random }: { clock: Pick<Clock, 'now'>; random: Random },
  signer: Signer,
  fields: JsonObject & { method: string },
  grantIds?: readonly string[],
): Promise<unknown> {
  const timestamp = timestampOf(clock.now());
  const call = { ...fields, nonce: uuidV4(random) };
  const descriptor = { interface: 'Messages', method: 'Sync', messageTimestamp: timestamp, action: 'root', call };
  return signDescriptor(descriptor, { signer, timestamp, grantIds });
}
