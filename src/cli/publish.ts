import { quote, ReplicaError } from '../base/error.js';
import { type DhtIdentity, dhtIdentity } from '../identity/dht-identity.js';
import { endpointsIn } from '../identity/endpoints.js';
import { privateKeyFromJwk } from '../identity/jwk.js';
import { publishDht } from '../identity/publish.js';
import { DEFAULT_DHT_GATEWAY } from '../identity/resolver.js';
import { createNetwork } from '../net/network.js';
import { readIdentity, replaceIdentity } from './identity.js';
import { type Printing, printResult } from './terminal.js';

export interface PublishFlags extends Printing {
  readonly identity: string;
  readonly endpoint?: string[];
  readonly dhtGateway?: string;
}

export async function publish(flags: PublishFlags): Promise<void> {
  const { uri: did, document, privateKeys = [] } = await readIdentity(flags.identity);
  const [key] = privateKeys.flatMap((jwk) => privateKeyFromJwk(jwk) ?? []);
  const withEndpoints = (urls: readonly string[]): DhtIdentity => dhtIdentity(urls, key);
  // Publishing another library's document as ours would drop its other keys and services.
  const isOurs =
    key?.curve === 'Ed25519' &&
    JSON.stringify(withEndpoints(endpointsIn(document)).identity.document) === JSON.stringify(document);
  if (!isOurs) {
    throw new ReplicaError('IdentityNotPublishable', `${quote(did)} is not a did:dht that "keygen --endpoint" made.`);
  }

  const dht = withEndpoints(flags.endpoint ?? endpointsIn(document));
  // The file comes first, so that a later `publish` cannot bring back the old endpoints.
  if (flags.endpoint) await replaceIdentity(flags.identity, dht.identity);
  await publishDht(createNetwork(), flags.dhtGateway || DEFAULT_DHT_GATEWAY, dht, Date.now());
  const endpoints = endpointsIn(dht.identity.document);
  await printResult(flags, { did, endpoints }, [`Published ${did}`, ...endpoints]);
}
