import type { ByteStream } from '../../base/bytes.js';
import { assert } from '../../base/error.js';
import { CHUNK_BYTES, chunkKey, contentKey, BLOB_INFO } from './rows.js';
import type { Store, Value } from '../port.js';

/** A batch has 2 MiB. That much is in memory for each blob that is being written. */
const CHUNKS_PER_BATCH = 8;

/** Cuts one stream into chunk rows. */
export class BlobWriter {
  size = 0;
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
    const rest = this.size % CHUNK_BYTES;
    if (rest > 0) this.#endChunk(this.#chunk.subarray(0, rest));
    return this.#store.write([
      ...this.#rows,
      BLOB_INFO.row(this.#blobId, { size: this.size, contentId }),
      [contentKey(contentId), this.#blobId],
    ]);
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
    this.#rows.push([chunkKey(this.#blobId, Math.ceil(this.size / CHUNK_BYTES) - 1), bytes]);
  }
}
