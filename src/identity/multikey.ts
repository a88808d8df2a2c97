import { concatBytes, equalBytes } from '../base/bytes.js';
import { compressPublicKey, CURVES, decompressPublicKey } from '../crypto/keys.js';
import type { Curve, PublicKey } from '../crypto/types.js';
import { fromBase58, toBase58 } from './digits.js';

/** The multicodec codes 0xed, 0xe7 and 0x1200, as varints. */
const PREFIXES: Readonly<Record<Curve, Uint8Array>> = {
  Ed25519: Uint8Array.of(0xed, 0x01),
  secp256k1: Uint8Array.of(0xe7, 0x01),
  'P-256': Uint8Array.of(0x80, 0x24),
};

/** An uncompressed point takes 93. */
const MAX_MULTIKEY_CHARS = 128;

export function encodeMultikey(key: PublicKey): string {
  return `z${toBase58(concatBytes(PREFIXES[key.curve], compressPublicKey(key)))}`;
}

/** Also takes the uncompressed points that some libraries write. */
export function decodeMultikey(text: string): PublicKey | undefined {
  const bytes = text.length <= MAX_MULTIKEY_CHARS && text.startsWith('z') && fromBase58(text.slice(1));
  if (!bytes) return undefined;
  const curve = CURVES.find((candidate) => equalBytes(bytes.subarray(0, 2), PREFIXES[candidate]));
  return curve && decompressPublicKey(curve, bytes.subarray(2));
}
