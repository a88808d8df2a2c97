import { didOf } from '../identity/did.js';
import { generateIdentity, parsePortableDid, signerFor } from '../identity/identity.js';
import type { PortableDid, Signer } from '../identity/types.js';
import type { Cluster } from '../store/cluster/cluster.js';
import { StoreTable } from '../store/tables.js';

/** The provider's own DID, which tenants delegate to. */
export interface ProviderIdentity {
  readonly did: string;
  readonly signer: Signer;
}

/** The given identity, or else the store's, which is made on first use. */
export async function providerIdentity(cluster: Cluster, given?: PortableDid | Signer): Promise<ProviderIdentity> {
  const stored = (): Promise<string> =>
    cluster.putIfAbsent(StoreTable.providerIdentity, JSON.stringify(generateIdentity()));
  const identity = given ?? parsePortableDid(JSON.parse(await stored()));
  const signer = 'sign' in identity ? identity : signerFor(identity);
  return { did: didOf(signer.keyId), signer };
}
