import { quote, ReplicaError } from '../../base/error.js';
import type { Curve } from '../../crypto/types.js';
import { type DhtIdentity, dhtIdentity } from '../../identity/dht-identity.js';
import { endpointsIn } from '../../identity/endpoints.js';
import { generateIdentity } from '../../identity/identity.js';
import { privateKeyFromJwk } from '../../identity/jwk.js';
import { publishDht } from '../../identity/publish.js';
import { createResolver, DEFAULT_DHT_GATEWAY } from '../../identity/resolver.js';
import { isNewer, nextSequence, sequenceIn } from '../../identity/sequence.js';
import type { PortableDid } from '../../identity/types.js';
import { createNetwork } from '../../net/network.js';
import { readIdentity, replaceIdentity, writeIdentity } from '../io/identity.js';
import { note, type Printing, printResult, usageError } from '../io/terminal.js';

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

/** Records the published sequence number in the identity, so that a replica refuses older documents for it. */
const publishedWith = ({ identity }: DhtIdentity, sequence: bigint): PortableDid => ({
  ...identity,
  metadata: { versionId: String(sequence) },
});

export async function keygen(flags: KeygenFlags): Promise<void> {
  if (flags.endpoint && flags.curve !== 'Ed25519')
    throw usageError('--endpoint makes a did:dht, whose key is Ed25519.');
  const dht = flags.endpoint && dhtIdentity(flags.endpoint);
  const sequence = nextSequence(Date.now());
  const identity = dht ? publishedWith(dht, sequence) : generateIdentity({ curve: flags.curve });
  await writeIdentity(flags.out, identity);
  if (!flags.json) note(`Wrote ${quote(flags.out)}. It holds a private key: keep it secret, and keep a copy.`);
  if (dht) {
    await publishDht(createNetwork(), flags.dhtGateway || DEFAULT_DHT_GATEWAY, dht, sequence).catch(
      (error: unknown) => {
        note(`Nobody can resolve the DID until "publish --identity ${flags.out}" succeeds.`);
        throw error;
      },
    );
  }
  await printResult(flags, { did: identity.uri }, [identity.uri]);
}

export async function publish(flags: PublishFlags): Promise<void> {
  const { uri: did, document, metadata, privateKeys = [] } = await readIdentity(flags.identity);
  const [key] = privateKeys.flatMap((jwk) => privateKeyFromJwk(jwk) ?? []);
  const withEndpoints = (urls: readonly string[]): DhtIdentity => dhtIdentity(urls, key);
  // Publishing another library's document as ours would drop its other keys and services.
  const isOurs =
    key?.curve === 'Ed25519' &&
    JSON.stringify(withEndpoints(endpointsIn(document)).identity.document) === JSON.stringify(document);
  if (!isOurs) {
    throw new ReplicaError('IdentityNotPublishable', `${quote(did)} is not a did:dht that "keygen --endpoint" made.`);
  }

  const [network, dhtGateway] = [createNetwork(), flags.dhtGateway || DEFAULT_DHT_GATEWAY];
  const filed = sequenceIn(metadata);
  const { didDocument: served, didDocumentMetadata } = await createResolver({ network, dhtGateway }).resolve(did);
  const last = sequenceIn(didDocumentMetadata);
  const isBehind = served && last !== undefined && filed !== undefined && isNewer(last, filed);
  // Another copy of the file may have been used to move since.
  const urls = flags.endpoint ?? endpointsIn(isBehind ? served : document);
  const dht = withEndpoints(urls);
  const sequence = nextSequence(Date.now(), isBehind ? last : (filed ?? last));
  // The file comes first, so that a later `publish` cannot bring back the old endpoints.
  if (flags.endpoint || urls.join() !== endpointsIn(document).join()) {
    await replaceIdentity(flags.identity, publishedWith(dht, sequence));
  }
  await publishDht(network, dhtGateway, dht, sequence);
  const endpoints = endpointsIn(dht.identity.document);
  await printResult(flags, { did, endpoints }, [`Published ${did}`, ...endpoints]);
}
