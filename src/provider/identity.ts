import { didOf, generateIdentity, parsePortableDid, signerFor } from '../identity/identity.js';
import type { PortableDid, Signer } from '../identity/types.js';
import type { Store } from '../store/port.js';

/** The provider's own DID, which tenants delegate to. It is never a tenant's. */
export interface ProviderIdentity {
  readonly did: string;
  readonly signer: Signer;
}

const IDENTITY_ROW = '!provider/identity';

/** The given identity, or else the store's, which is made on first use. */
export async function providerIdentity(store: Store, given?: PortableDid | Signer): Promise<ProviderIdentity> {
  const identity = given ?? (await storedIdentity(store));
  const signer = 'sign' in identity ? identity : signerFor(identity);
  return { did: didOf(signer.keyId), signer };
}

async function storedIdentity(store: Store): Promise<PortableDid> {
  const [row] = await store.get([IDENTITY_ROW]);
  if (row !== undefined) return parsePortableDid(JSON.parse(row));
  const identity = generateIdentity();
  await store.write([[IDENTITY_ROW, JSON.stringify(identity)]]);
  return identity;
}
