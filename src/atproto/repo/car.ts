/** CAR version 1: a header, then blocks, each a section that starts with its length. */
import { CID } from 'multiformats/cid';
import { orUndefined, ReplicaError } from '../../base/error.js';
import { decodeCbor, encodeCbor, isMap } from './cbor.js';
import { type Cid, CID_BYTES, cidOfLink, DIGEST_AT, digestOf, linkTo, readCid, writeCid } from './cid.js';

/** The limit on a block. It is above the stream's limit for a record, since `#sync` may bring a larger one. */
export const MAX_BLOCK_BYTES = 5 * 1024 * 1024;
const MAX_HEADER_BYTES = 64 * 1024;
const MAX_LENGTH_BYTES = 4;

export type Blocks = ReadonlyMap<Cid, Uint8Array>;

/** Where a section's content lies. `end` may be past the bytes at hand. */
export interface Section {
  readonly start: number;
  readonly end: number;
}

const notACar = (cause: string): ReplicaError => new ReplicaError('CarInvalid', `This is not a CAR: ${cause}.`);

export const carCut = (size: number): ReplicaError =>
  size === 0
    ? notACar('it is empty')
    : new ReplicaError('CarTruncated', `The CAR is cut short: it ends at byte ${size}, before its last part does.`);

/** The section that starts at `at`, or `undefined` if the bytes end inside its length. */
export function sectionAt(bytes: Uint8Array, at: number): Section | undefined {
  for (let start = at, length = 0; start < bytes.length;) {
    const byte = bytes[start] as number;
    length |= (byte & 0x7f) << (7 * (start++ - at));
    if (length > MAX_BLOCK_BYTES + CID_BYTES || (byte >= 0x80 && start - at === MAX_LENGTH_BYTES)) {
      throw new ReplicaError('BlockTooLarge', `A block of the CAR claims more than ${MAX_BLOCK_BYTES} bytes.`);
    }
    if (byte === 0) throw notACar('a section is empty, or its length is padded');
    if (byte < 0x80) return { start, end: start + length };
  }
  return undefined;
}

/** The first root, and where the blocks start. `undefined` if the bytes end inside the header. */
export function readHeader(bytes: Uint8Array): { root: Cid; end: number } | undefined {
  let header: unknown;
  let section: Section | undefined;
  try {
    section = sectionAt(bytes, 0);
    if (!section || section.start === bytes.length) return undefined;
    const startsAsMap = (bytes[section.start] as number) >> 5 === 5;
    if (startsAsMap && section.end <= MAX_HEADER_BYTES) {
      if (section.end > bytes.length) return undefined;
      header = decodeCbor(bytes.subarray(section.start, section.end));
    }
  } catch (error) {
    if (!(error instanceof ReplicaError)) throw error;
  }
  if (!section || !isMap(header)) throw notACar('it does not start with a header');
  if (header.version !== 1) throw new ReplicaError('CarInvalid', 'The CAR is not of version 1.');
  const root = Array.isArray(header.roots) ? cidOfLink(header.roots[0]) : undefined;
  if (root === undefined) throw new ReplicaError('CarInvalid', 'The CAR names no root that a repository could have.');
  return { root, end: section.end };
}

export interface Block {
  readonly cid: Cid;
  readonly bytes: Uint8Array;
}

/** Checks a block against its CID. `undefined` for a kind of CID that nothing in a repository can link to. */
export function readBlock(car: Uint8Array, { start, end }: Section): Block | undefined {
  const cid = end - start >= CID_BYTES ? readCid(car, start) : undefined;
  if (cid === undefined) {
    if (orUndefined(() => CID.decodeFirst(car.subarray(start, end)))) return undefined;
    throw new ReplicaError('CarInvalid', 'A block of the CAR does not start with a CID.');
  }
  const bytes = new Uint8Array(car.buffer, car.byteOffset + start + CID_BYTES, end - start - CID_BYTES);
  const digest = digestOf(bytes);
  let differs = 0;
  for (let at = 0; at < CID_BYTES - DIGEST_AT; at++)
    differs |= digest.charCodeAt(at) ^ (car[start + DIGEST_AT + at] as number);
  if (differs === 0) return { cid, bytes };
  throw new ReplicaError('BlockHashMismatch', `The block ${cid} does not have the hash that its CID names.`);
}

/** Reads a small CAR in memory, such as a diff or a proof. A whole repository goes through `openRepo`. */
export function readCar(car: Uint8Array): { root: Cid; blocks: Blocks } {
  const header = readHeader(car);
  if (!header) throw carCut(car.length);
  const blocks = new Map<Cid, Uint8Array>();
  for (let at = header.end; at < car.length;) {
    const section = sectionAt(car, at);
    if (!section || section.end > car.length) throw carCut(car.length);
    const block = readBlock(car, section);
    if (block) blocks.set(block.cid, block.bytes);
    at = section.end;
  }
  return { root: header.root, blocks };
}

function lengthPrefix(length: number): number[] {
  return length < 0x80 ? [length] : [(length & 0x7f) | 0x80, ...lengthPrefix(length >>> 7)];
}

export function writeCar(root: Cid, blocks: Iterable<readonly [Cid, Uint8Array]>): Uint8Array {
  const header = encodeCbor({ version: 1, roots: [linkTo(root)] });
  const parts = [Buffer.from(lengthPrefix(header.length)), header];
  for (const [cid, bytes] of blocks) {
    const prefix = lengthPrefix(CID_BYTES + bytes.length);
    const head = Buffer.allocUnsafe(prefix.length + CID_BYTES);
    head.set(prefix);
    writeCid(cid, head, prefix.length);
    parts.push(head, bytes);
  }
  return Buffer.concat(parts);
}
