import { quote, ReplicaError } from '../base/error.js';
import type { Network } from '../net/port.js';
import { failure, invalidDid, methodOf, type Resolution } from './did.js';
import { resolveDidDht } from './did-dht.js';
import { resolveDidWeb } from './did-web.js';
import { isFixedDid, resolveFixedDid } from './fixed-dids.js';
import type { DidResolver } from './types.js';

/** A public relay of the Pkarr project. Records are signed, so a gateway can withhold one but not forge it. */
export const DEFAULT_DHT_GATEWAY = 'https://pkarr.pubky.org';

/** The error names for an unsupported method: the W3C's, and that of the `did-resolver` package. */
const UNSUPPORTED_METHOD = ['methodNotSupported', 'unsupportedDidMethod'];

export interface ResolverOptions {
  /** The guarded client: strangers choose the hosts in their DIDs. */
  readonly network: Network;
  /** For `dhtGateway`, which the operator chose. */
  readonly trustedNetwork?: Network;
  readonly dhtGateway?: string;
  /** The app's own resolver. It is asked first for every method but did:key and did:jwk. */
  readonly custom?: DidResolver;
}

export function createResolver({
  network,
  trustedNetwork = network,
  dhtGateway,
  custom,
}: ResolverOptions): DidResolver {
  async function resolveRemotely(did: string, method: string): Promise<Resolution> {
    try {
      if (method === 'web') return await resolveDidWeb(did, network);
      if (method !== 'dht')
        return failure('methodNotSupported', `No resolver is set up for ${quote(`did:${method}`)}.`);
      return await resolveDidDht(did, dhtGateway ? trustedNetwork : network, dhtGateway || DEFAULT_DHT_GATEWAY);
    } catch (error) {
      if (error instanceof ReplicaError) return failure('notFound', error.message);
      throw error;
    }
  }

  return {
    async resolve(did) {
      const method = methodOf(did);
      if (!method) return invalidDid(did, 'is not a DID');
      if (isFixedDid(did)) return resolveFixedDid(did);
      const theirs = await custom?.resolve(did);
      if (theirs && !UNSUPPORTED_METHOD.includes(theirs.didResolutionMetadata?.error ?? '')) return theirs;
      return resolveRemotely(did, method);
    },
  };
}
