import { ed25519 } from '@noble/curves/ed25519.js';
import { bytesToNumberLE } from '@noble/curves/utils.js';
import { sha512 } from '@noble/hashes/sha2.js';
import { concatBytes, equalBytes, utf8 } from '../base/bytes.js';
import { ecdsa } from './curves.js';
import { screened } from './screen.js';
import type { SignatureCheck, Verifier } from './types.js';

export const signedBytes = ({ data }: SignatureCheck): Uint8Array => (typeof data === 'string' ? utf8(data) : data);

/** Verifies Ed25519 without the cofactor. The library's `verify` uses it, and accepts what native code refuses. */
function holdsWithoutCofactor(key: Uint8Array, data: Uint8Array, signature: Uint8Array): boolean {
  const { Point } = ed25519;
  const r = signature.subarray(0, 32);
  const s = bytesToNumberLE(signature.subarray(32));
  const challenge = Point.Fn.create(bytesToNumberLE(sha512(concatBytes(r, key, data))));
  const expected = Point.BASE.multiplyUnsafe(s).subtract(Point.fromBytes(key).multiplyUnsafe(challenge));
  return equalBytes(expected.toBytes(), r);
}

/** Verifies one signature that has passed the encoding checks of screen.ts. */
export function checkPortably(check: SignatureCheck): boolean {
  const { key, signature } = check;
  try {
    return key.curve === 'Ed25519'
      ? holdsWithoutCofactor(key.bytes, signedBytes(check), signature)
      : ecdsa[key.curve].verify(signature, signedBytes(check), key.bytes, { lowS: false, format: 'compact' });
  } catch {
    return false; // The key is not on the curve.
  }
}

/** Verifies in plain JavaScript, on the calling thread. */
export const portableVerifier: Verifier = screened((checks) => checks.map(checkPortably));
