import { hash } from 'node:crypto';
import { CID } from 'multiformats/cid';

/** A version 1 CID with a SHA-256 digest, of DAG-CBOR or raw bytes, as base32 text. Repositories have no other kind. */
export type Cid = string;

export const CID_BYTES = 36;
export const DIGEST_AT = 4;

const DAG_CBOR = 0x71;
const RAW = 0x55;
const DIGITS = Buffer.from('abcdefghijklmnopqrstuvwxyz234567');
const VALUES = new Uint8Array(128);
DIGITS.forEach((digit, value) => (VALUES[digit] = value));

// Every link of every node passes through here, and `multiformats` is several times slower at it.
const chars = new Array<number>(59).fill('b'.charCodeAt(0));
const binary = Buffer.from([1, DAG_CBOR, 0x12, 0x20, ...new Uint8Array(32)]);

export const asBuffer = (bytes: Uint8Array): Buffer =>
  Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);

function putDigits(to: number, bits: number): void {
  chars[to] = DIGITS[(bits >> 15) & 31] as number;
  chars[to + 1] = DIGITS[(bits >> 10) & 31] as number;
  chars[to + 2] = DIGITS[(bits >> 5) & 31] as number;
  chars[to + 3] = DIGITS[bits & 31] as number;
}

/** `undefined` if the bytes at `at` are no such CID. */
export function readCid(bytes: Uint8Array, at: number): Cid | undefined {
  const codec = bytes[at + 1];
  const known = bytes[at] === 1 && (codec === DAG_CBOR || codec === RAW) && bytes[at + 2] === 0x12;
  if (!known || bytes[at + 3] !== 0x20 || at + CID_BYTES > bytes.length) return undefined;
  // Five bytes make eight digits, and one byte is left over.
  for (let to = 1; to < 57; at += 5, to += 8) {
    const middle = bytes[at + 2] as number;
    putDigits(to, ((bytes[at] as number) << 12) | ((bytes[at + 1] as number) << 4) | (middle >> 4));
    putDigits(to + 4, (middle << 16) | ((bytes[at + 3] as number) << 8) | (bytes[at + 4] as number));
  }
  chars[57] = DIGITS[(bytes[at] as number) >> 3] as number;
  chars[58] = DIGITS[((bytes[at] as number) << 2) & 31] as number;
  return String.fromCharCode.apply(null, chars);
}

export function writeCid(cid: Cid, bytes: Uint8Array, at: number): void {
  for (let from = 1, bits = 0, held = 0; from < cid.length; from++) {
    bits = (bits << 5) | (VALUES[cid.charCodeAt(from)] as number);
    held += 5;
    if (held >= 8) bytes[at++] = bits >>> (held -= 8);
  }
}

/** One character a byte, which is the cheapest form that Node gives. */
export const digestOf = (data: Uint8Array | string): string => hash('sha256', data, 'binary');

/** The CID of a DAG-CBOR block. */
export function cidOf(block: Uint8Array): Cid {
  binary.write(digestOf(block), DIGEST_AT, 'latin1');
  return readCid(binary, 0) as Cid;
}

export const isCborCid = (cid: Cid): boolean => cid.startsWith('bafyrei');

/** The CID that a decoded CBOR value links to, if it is a link of our kind. */
export const cidOfLink = (value: unknown): Cid | undefined =>
  value instanceof CID ? readCid(value.bytes, 0) : undefined;

export const linkTo = (cid: Cid): CID => CID.parse(cid);
