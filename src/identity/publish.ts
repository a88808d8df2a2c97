import { ReplicaError } from '../base/error.js';
import { readBody } from '../net/http/body.js';
import { showUrl } from '../net/failures.js';
import type { Network } from '../net/port.js';
import { recordUrl } from './did-dht.js';
import type { DhtIdentity } from './dht-identity.js';

const MAX_REPLY_BYTES = 64 * 2 ** 10;

/** Publishes the DID's record to a gateway. */
export async function publishDht(network: Network, gateway: string, dht: DhtIdentity, sequence: bigint): Promise<void> {
  const url = recordUrl(gateway, dht.identity.uri);
  const { status, body } = await network.request(url, {
    method: 'PUT',
    headers: { 'content-type': 'application/octet-stream' },
    body: dht.record(sequence),
  });
  await readBody(body, MAX_REPLY_BYTES);
  if (status >= 200 && status < 300) return;
  const why = status === 409 ? 'it holds a record that is as new or newer' : 'it did not take the record';
  throw new ReplicaError('PublishFailed', `${showUrl(url)} answered HTTP ${status}: ${why}.`, { transient: true });
}
