/** The two ways in which DIDs spell keys. `multiformats` would bring all its bases into the browser bundle. */
import { bytesToNumberBE, numberToBytesBE, numberToVarBytesBE } from '@noble/curves/utils.js';

const BASE58 = '123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz';
const Z_BASE32 = 'ybndrfg8ejkmcpqxot1uwisza345h769';

const numberIn = (digits: string, alphabet: string): bigint =>
  [...digits].reduce((sum, digit) => sum * BigInt(alphabet.length) + BigInt(alphabet.indexOf(digit)), 0n);

/** For bytes that do not start with a zero, as no multikey does. */
export function toBase58(bytes: Uint8Array): string {
  let digits = '';
  for (let rest = bytesToNumberBE(bytes); rest > 0n; rest /= 58n) digits = BASE58.charAt(Number(rest % 58n)) + digits;
  return digits;
}

/** `undefined` for what `toBase58` does not give. It costs the square of the length. */
export function fromBase58(digits: string): Uint8Array | undefined {
  return /^(?!1)[1-9A-HJ-NP-Za-km-z]+$/.test(digits) ? numberToVarBytesBE(numberIn(digits, BASE58)) : undefined;
}

/** `undefined` unless these are 52 digits, which hold 256 bits and four zeros. */
export function keyFromZBase32(digits: string): Uint8Array | undefined {
  return /^[13-9a-km-uw-z]{51}[yo]$/.test(digits) ? numberToBytesBE(numberIn(digits, Z_BASE32) >> 4n, 32) : undefined;
}
