/**
 * A backup is the line `dwn-replica backup 1`, and then blocks. A block is a length, that many bytes of rows, and the
 * SHA-256 of the hash before it followed by those bytes. An empty block ends the file. A row is the lengths of its key
 * and its value, and then both. Lengths have 32 bits, the highest first.
 */
import { type ByteStream, concatBytes, equalBytes, fromUtf8, utf8 } from '../base/bytes.js';
import { ReplicaError } from '../base/error.js';
import { sha256 } from '../crypto/hash.js';
import type { RawRow } from './port.js';

export const BACKUP_MARK = 'dwn-replica backup ';
const HEAD = `${BACKUP_MARK}1\n`;
const BLOCK_BYTES = 2 ** 20;
/** A block ends with the row that fills it, and no row comes near this. */
const MAX_BLOCK_BYTES = 256 * 2 ** 20;
const HASH_BYTES = 32;

export const backupInvalid = (cause: string): ReplicaError =>
  new ReplicaError('BackupInvalid', `The backup cannot be used: ${cause}.`);

const viewOf = (bytes: Uint8Array): DataView => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);

export async function* encodeBackup(pages: AsyncIterable<readonly RawRow[]>): ByteStream {
  let hash: Uint8Array = new Uint8Array();
  let [rows, size]: [RawRow[], number] = [[], 0];
  const block = (): Uint8Array => {
    const bytes = new Uint8Array(4 + size + HASH_BYTES);
    const view = viewOf(bytes);
    view.setUint32(0, size);
    let at = 4;
    for (const [key, value] of rows) {
      view.setUint32(at, key.length);
      view.setUint32(at + 4, value.length);
      at += 8;
      for (let index = 0; index < key.length; index++) bytes[at++] = key.charCodeAt(index);
      bytes.set(value, at);
      at += value.length;
    }
    bytes.set((hash = sha256(concatBytes(hash, bytes.subarray(4, at)))), at);
    [rows, size] = [[], 0];
    return bytes;
  };

  yield utf8(HEAD);
  for await (const page of pages) {
    for (const row of page) {
      rows.push(row);
      size += 8 + row[0].length + row[1].length;
      if (size >= BLOCK_BYTES) yield block();
    }
  }
  if (size > 0) yield block();
  yield block();
}

/** Each page has been checked. That none is missing is known only once this ends without an error. */
export async function* decodeBackup(stream: ByteStream): AsyncGenerator<RawRow[]> {
  const reader = new Reader(stream);
  try {
    const head = fromUtf8(await reader.upTo(HEAD.length));
    if (!head.startsWith(BACKUP_MARK)) throw backupInvalid('it is not a file that `backup` wrote');
    if (head !== HEAD && head.length === HEAD.length) throw backupInvalid('a newer dwn-replica wrote it');

    for (let hash: Uint8Array = new Uint8Array(); ;) {
      const damaged = backupInvalid(`it is damaged in the block that starts at byte ${reader.position}`);
      const size = viewOf(await reader.exactly(4)).getUint32(0);
      if (size > MAX_BLOCK_BYTES) throw damaged;
      const bytes = await reader.exactly(size);
      hash = sha256(concatBytes(hash, bytes));
      if (!equalBytes(hash, await reader.exactly(HASH_BYTES))) throw damaged;
      if (size === 0) break;
      yield rowsIn(bytes, damaged);
    }
    if ((await reader.upTo(1)).length > 0) throw backupInvalid('it goes on past its end');
  } finally {
    await reader.close();
  }
}

function rowsIn(bytes: Uint8Array, damaged: Error): RawRow[] {
  const view = viewOf(bytes);
  const rows: RawRow[] = [];
  for (let at = 0; at < bytes.length;) {
    if (at + 8 > bytes.length) throw damaged;
    const keyEnd = at + 8 + view.getUint32(at);
    const end = keyEnd + view.getUint32(at + 4);
    const key = fromUtf8(bytes.subarray(at + 8, keyEnd));
    if (end > bytes.length || !/^[ -~]+$/.test(key)) throw damaged;
    rows.push([key, bytes.subarray(keyEnd, end)]);
    at = end;
  }
  return rows;
}

class Reader {
  position = 0;
  readonly #chunks: AsyncIterator<Uint8Array, unknown>;
  #rest: Uint8Array = new Uint8Array();

  constructor(stream: ByteStream) {
    this.#chunks = stream[Symbol.asyncIterator]();
  }

  async upTo(count: number): Promise<Uint8Array> {
    const bytes = new Uint8Array(count);
    let filled = 0;
    while (filled < count) {
      if (this.#rest.length === 0) {
        const next = await this.#chunks.next();
        if (next.done) break;
        this.#rest = next.value;
      }
      const piece = this.#rest.subarray(0, count - filled);
      bytes.set(piece, filled);
      filled += piece.length;
      this.#rest = this.#rest.subarray(piece.length);
    }
    this.position += filled;
    return bytes.subarray(0, filled);
  }

  async exactly(count: number): Promise<Uint8Array> {
    const bytes = await this.upTo(count);
    if (bytes.length < count) throw backupInvalid(`it is cut off after ${this.position} bytes`);
    return bytes;
  }

  async close(): Promise<void> {
    await this.#chunks.return?.();
  }
}
