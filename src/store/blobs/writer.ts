import type { ByteStream } from '../../base/bytes.js';
import { assert } from '../../base/error.js';
import { hasSum, storedChunk, sumOf } from './checksums.js';
import { CHUNK_BYTES, chunkKey, contentKey, BLOB_INFO, type BlobInfo } from './rows.js';
import { RowDamaged } from '../errors.js';
import type { Store, Value } from '../port.js';

/** A batch has 2 MiB. That much is in memory for each blob that is being written. */
const CHUNKS_PER_BATCH = 8;

/** Cuts one stream into chunk rows. */
export class BlobWriter {
  size = 0;
  #sums = '';
  readonly #store: Store;
  readonly #blobId: string;
  /** Rows not written yet. The first batch carries the candidate row, so a crash leaves nothing unaccounted for. */
  #rows: (readonly [string, Value])[];
  #chunk = new Uint8Array(CHUNK_BYTES);
  #writing: Promise<void> = Promise.resolve();
  #stopped = false;

  constructor(store: Store, blobId: string, candidate: readonly [string, string]) {
    this.#store = store;
    this.#blobId = blobId;
    this.#rows = [candidate];
  }

  /** Stores the stream as `identify` reads it. Once this settles, nothing more is written unasked. */
  async take(stream: ByteStream, identify: (stream: ByteStream) => Promise<string>): Promise<string> {
    let ended = false;
    const append = (bytes: Uint8Array): Promise<void> => this.#append(bytes);
    const copied = (async function* () {
      for await (const bytes of stream) {
        await append(bytes);
        yield bytes;
      }
      ended = true;
    })();
    try {
      const contentId = await identify(copied);
      assert(ended, 'a content id is computed from all of the bytes');
      const rest = this.size % CHUNK_BYTES;
      if (rest > 0) this.#endChunk(this.#chunk.subarray(0, rest));
      return contentId;
    } finally {
      this.#stopped = true;
      // Not awaited: `identify` may have given up while the source was stalled.
      copied.return().catch(() => {});
      await this.#writing.catch(() => {});
    }
  }

  /** Writes what is left, and makes the blob whole. */
  finish(contentId: string): Promise<void> {
    return this.#store.write([
      ...this.#rows,
      BLOB_INFO.row(this.#blobId, { size: this.size, contentId, sums: this.#sums }),
      [contentKey(contentId), this.#blobId],
    ]);
  }

  /** Checks a stored blob of the same content against these bytes, and mends it. Returns whether it was damaged. */
  async mend(blobId: string, stored: BlobInfo): Promise<boolean> {
    const unwritten = new Map(this.#rows);
    let wasDamaged = false;
    for (let index = 0; index * CHUNK_BYTES < this.size; index++) {
      if (hasSum(await storedChunk(this.#store, blobId, index), this.#sums, index)) continue;
      const key = chunkKey(this.#blobId, index);
      const ours = unwritten.get(key) ?? (await storedChunk(this.#store, this.#blobId, index));
      if (typeof ours === 'string' || !hasSum(ours, this.#sums, index)) throw new RowDamaged(key);
      await this.#store.write([[chunkKey(blobId, index), ours]]);
      wasDamaged = true;
    }
    if (stored.sums !== this.#sums || stored.size !== this.size) {
      await this.#store.write([BLOB_INFO.row(blobId, { ...stored, size: this.size, sums: this.#sums })]);
    }
    return wasDamaged;
  }

  async #append(bytes: Uint8Array): Promise<void> {
    for (let at = 0; at < bytes.length && !this.#stopped;) {
      const filled = this.size % CHUNK_BYTES;
      const piece = bytes.subarray(at, at + CHUNK_BYTES - filled);
      this.#chunk.set(piece, filled);
      this.size += piece.length;
      at += piece.length;
      if (filled + piece.length < CHUNK_BYTES) continue;

      this.#endChunk(this.#chunk);
      this.#chunk = new Uint8Array(CHUNK_BYTES);
      if (this.size % (CHUNKS_PER_BATCH * CHUNK_BYTES) === 0) {
        this.#writing = this.#store.write([...this.#rows.splice(0), BLOB_INFO.row(this.#blobId, { size: this.size })]);
        await this.#writing;
      }
    }
  }

  #endChunk(bytes: Uint8Array): void {
    this.#sums += sumOf(bytes);
    this.#rows.push([chunkKey(this.#blobId, Math.ceil(this.size / CHUNK_BYTES) - 1), bytes]);
  }
}
