import { concatBytes, fromBase64Url, toBase64Url } from '../base/bytes.js';
import { isObject } from '../base/json.js';
import { sha256 } from '../crypto/hash.js';
import { CURVES, decompressPublicKey, isPrivateKey, type PrivateKey } from '../crypto/keys.js';
import type { Curve, PublicKey } from '../crypto/types.js';
import type { Jwk } from './types.js';

export const JOSE_ALGORITHMS: Readonly<Record<Curve, string>> = {
  Ed25519: 'EdDSA',
  secp256k1: 'ES256K',
  'P-256': 'ES256',
};

const FIELD_BYTES = 32;
const keyType = (curve: Curve): string => (curve === 'Ed25519' ? 'OKP' : 'EC');

function curveOf(jwk: Jwk): Curve | undefined {
  return isObject(jwk) ? CURVES.find((curve) => jwk.crv === curve && jwk.kty === keyType(curve)) : undefined;
}

/** Decodes one number of a JWK. Some libraries pad the text, or drop an ECDSA number's leading zeros. */
function field(curve: Curve, text: unknown): Uint8Array | undefined {
  const bytes = typeof text === 'string' ? fromBase64Url(text.replace(/==?$/, '')) : undefined;
  if (!bytes || bytes.length > FIELD_BYTES || (curve === 'Ed25519' && bytes.length < FIELD_BYTES)) return undefined;
  return concatBytes(new Uint8Array(FIELD_BYTES - bytes.length), bytes);
}

/** `undefined` for anything but a well-formed key on one of our curves. */
export function publicKeyFromJwk(jwk: Jwk): PublicKey | undefined {
  const curve = curveOf(jwk);
  const x = curve && field(curve, jwk.x);
  if (!curve || !x) return undefined;
  if (curve === 'Ed25519') return { curve, bytes: x };
  const y = field(curve, jwk.y);
  return y && decompressPublicKey(curve, concatBytes(Uint8Array.of(0x04), x, y));
}

export function privateKeyFromJwk(jwk: Jwk): PrivateKey | undefined {
  const curve = curveOf(jwk);
  const bytes = curve && field(curve, jwk.d);
  return curve && bytes && isPrivateKey({ curve, bytes }) ? { curve, bytes } : undefined;
}

export function jwkFromPublicKey({ curve, bytes }: PublicKey): Jwk {
  const point =
    curve === 'Ed25519'
      ? { x: toBase64Url(bytes) }
      : { x: toBase64Url(bytes.subarray(1, 1 + FIELD_BYTES)), y: toBase64Url(bytes.subarray(1 + FIELD_BYTES)) };
  return { kty: keyType(curve), crv: curve, ...point };
}

/** RFC 7638: the hash of the required members, in alphabetical order. */
export const thumbprintOf = ({ crv, kty, x, y }: Jwk): string =>
  toBase64Url(sha256(JSON.stringify({ crv, kty, x, y })));
