import { hash } from 'node:crypto';
import { CID } from 'multiformats/cid';
import { Digest } from 'multiformats/hashes/digest';
import { orUndefined } from '../../base/error.js';

/** A version 1 CID with a SHA-256 digest, of DAG-CBOR or raw bytes, as base32 text. Repositories have no other kind. */
export type Cid = string;

export const CID_BYTES = 36;
export const DIGEST_AT = 4;

const DAG_CBOR = 0x71;
const RAW = 0x55;
const SHA_256 = 0x12;
const DIGEST_BYTES = 32;
const DIGITS = Buffer.from('abcdefghijklmnopqrstuvwxyz234567');
const VALUES = new Uint8Array(128);
DIGITS.forEach((digit, value) => (VALUES[digit] = value));

// The buffer for encoding a CID by hand. This runs for every link, and `multiformats` is several times slower.
const chars = new Array<number>(59).fill('b'.charCodeAt(0));
const binary = Buffer.from([1, DAG_CBOR, SHA_256, DIGEST_BYTES, ...new Uint8Array(DIGEST_BYTES)]);

export const asBuffer = (bytes: Uint8Array): Buffer =>
  Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);

function putDigits(to: number, bits: number): void {
  chars[to] = DIGITS[(bits >> 15) & 31] as number;
  chars[to + 1] = DIGITS[(bits >> 10) & 31] as number;
  chars[to + 2] = DIGITS[(bits >> 5) & 31] as number;
  chars[to + 3] = DIGITS[bits & 31] as number;
}

function hasCidAt(bytes: Uint8Array, at: number): boolean {
  const codec = bytes[at + 1];
  const known = bytes[at] === 1 && (codec === DAG_CBOR || codec === RAW) && bytes[at + 2] === SHA_256;
  return known && bytes[at + 3] === DIGEST_BYTES && at + CID_BYTES <= bytes.length;
}

/** The CID at `at`, or `undefined` if the bytes there are not one of our kind. */
export function readCid(bytes: Uint8Array, at: number): Cid | undefined {
  if (!hasCidAt(bytes, at)) return undefined;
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

const digitAt = (cid: Cid, at: number): number => VALUES[cid.charCodeAt(at)] as number;

const bitsAt = (cid: Cid, at: number): number =>
  (digitAt(cid, at) << 15) | (digitAt(cid, at + 1) << 10) | (digitAt(cid, at + 2) << 5) | digitAt(cid, at + 3);

export function writeCid(cid: Cid, bytes: Uint8Array, at: number): void {
  for (let from = 1; from < 57; from += 8, at += 5) {
    const high = bitsAt(cid, from);
    const low = bitsAt(cid, from + 4);
    bytes[at] = high >> 12;
    bytes[at + 1] = high >> 4;
    bytes[at + 2] = (high << 4) | (low >> 16);
    bytes[at + 3] = low >> 8;
    bytes[at + 4] = low;
  }
  bytes[at] = (digitAt(cid, 57) << 3) | (digitAt(cid, 58) >> 2);
}

/** SHA-256 as a string of one character a byte, which is the cheapest form that Node gives. */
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

/** The link that has exactly these bytes, of whatever kind. It keeps a copy of them. */
export function parseLink(bytes: Uint8Array): CID | undefined {
  if (bytes.length === CID_BYTES && hasCidAt(bytes, 0)) {
    // The library's decoder takes several times as long for the kind that nearly all links are of.
    const copy = new Uint8Array(new ArrayBuffer(CID_BYTES));
    copy.set(bytes);
    const digest = new Digest(SHA_256, DIGEST_BYTES, copy.subarray(DIGEST_AT), copy.subarray(2));
    return new CID(1, bytes[1] as number, digest, copy);
  }
  const link = orUndefined(() => CID.decode(bytes.slice()));
  return link && Buffer.compare(link.bytes, bytes) === 0 ? link : undefined;
}
