/** `@web5/dids` has a public did:dht gateway built in, and the agent has no setting for another. */
import { DidDhtDocument } from '@web5/dids';

let gateway;

/** Sends all did:dht traffic of this process to `url`, such as that of `openDirectory()`. Until then it fails. */
export function useGateway(url) {
  gateway = url;
}

for (const method of ['get', 'put']) {
  const original = DidDhtDocument[method];
  DidDhtDocument[method] = async (options) => {
    if (gateway === undefined) throw new Error('Call useGateway() before using a did:dht.');
    return original.call(DidDhtDocument, { ...options, gatewayUri: gateway });
  };
}
