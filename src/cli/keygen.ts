/** `keygen` and `publish`. */
import { quote, ReplicaError } from '../base/error.js';
import type { Curve } from '../crypto/types.js';
import { type DhtIdentity, dhtIdentity } from '../identity/dht-identity.js';
import { endpointsIn } from '../identity/endpoints.js';
import { generateIdentity } from '../identity/identity.js';
import { privateKeyFromJwk } from '../identity/jwk.js';
import { publishDht } from '../identity/publish.js';
import { DEFAULT_DHT_GATEWAY } from '../identity/resolver.js';
import { createNetwork } from '../net/network.js';
import { readIdentity, replaceIdentity, writeIdentity } from './identity.js';
import { note, type Printing, printResult, usageError } from './terminal.js';

export interface KeygenFlags extends Printing {
  readonly out: string;
  readonly curve: Curve;
  readonly endpoint?: string[];
  readonly dhtGateway?: string;
}

export interface PublishFlags extends Printing {
  readonly identity: string;
  readonly endpoint?: string[];
  readonly dhtGateway?: string;
}

export async function keygen(flags: KeygenFlags): Promise<void> {
  if (flags.endpoint && flags.curve !== 'Ed25519')
    throw usageError('--endpoint makes a did:dht, whose key is Ed25519.');
  const dht = flags.endpoint && dhtIdentity(flags.endpoint);
  const identity = dht?.identity ?? generateIdentity({ curve: flags.curve });
  await writeIdentity(flags.out, identity);
  if (!flags.json) note(`Wrote ${quote(flags.out)}. It holds a private key: keep it secret, and keep a copy.`);
  if (dht) {
    await publishDht(createNetwork(), flags.dhtGateway || DEFAULT_DHT_GATEWAY, dht, Date.now()).catch(
      (error: unknown) => {
        note(`Nobody can resolve the DID until "publish --identity ${flags.out}" succeeds.`);
        throw error;
      },
    );
  }
  await printResult(flags, { did: identity.uri }, [identity.uri]);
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
