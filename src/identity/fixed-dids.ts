import { fromBase64Url } from '../base/bytes.js';
import { parseObject } from '../base/json.js';
import type { PublicKey } from '../crypto/types.js';
import { identifierOf, invalidDid, type Resolution } from './did.js';
import { JOSE_ALGORITHMS, jwkFromPublicKey, thumbprintOf } from './jwk.js';
import { decodeMultikey } from './multikey.js';
import type { DidDocument, Jwk } from './types.js';

/** Whether the DID spells out its own key, so that its document needs no network and never changes. */
export const isFixedDid = (did: string): boolean => did.startsWith('did:key:') || did.startsWith('did:jwk:');

function singleKeyDocument(did: string, fragment: string, type: string, publicKeyJwk: Jwk): DidDocument {
  const id = `${did}#${fragment}`;
  const purposes = ['authentication', 'assertionMethod', 'capabilityInvocation', 'capabilityDelegation'];
  return {
    id: did,
    verificationMethod: [{ id, type, controller: did, publicKeyJwk }],
    ...Object.fromEntries(purposes.map((purpose) => [purpose, [id]])),
  };
}

export function didKeyDocument(did: string, key: PublicKey): DidDocument {
  const jwk = jwkFromPublicKey(key);
  const named = { ...jwk, kid: thumbprintOf(jwk), alg: JOSE_ALGORITHMS[key.curve] };
  return singleKeyDocument(did, identifierOf(did), 'JsonWebKey2020', named);
}

function decodeJwk(text: string): Jwk | undefined {
  const bytes = fromBase64Url(text);
  const value = bytes && parseObject(bytes);
  return typeof value?.kty === 'string' ? { ...value, kty: value.kty } : undefined;
}

export function resolveFixedDid(did: string): Resolution {
  if (did.startsWith('did:key:')) {
    const key = decodeMultikey(identifierOf(did));
    return key
      ? { didDocument: didKeyDocument(did, key) }
      : invalidDid(did, 'does not hold an Ed25519, secp256k1 or P-256 key');
  }
  const jwk = decodeJwk(identifierOf(did));
  return jwk && jwk.d === undefined
    ? { didDocument: singleKeyDocument(did, '0', 'JsonWebKey', jwk) }
    : invalidDid(did, 'does not hold a public JWK');
}
