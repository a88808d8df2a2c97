/** The checksums of a blob's chunks. A read checks each chunk before it gives it out, which the content id cannot do. */
import { crc32 } from '#store/platform';
import type { ByteStream } from '../../base/bytes.js';
import { RowDamaged } from '../errors.js';
import type { Store } from '../port.js';
import { CHUNK_BYTES, chunkKey } from './rows.js';

const SUM_CHARS = 8;

export const sumOf = (chunk: Uint8Array): string => crc32(chunk).toString(16).padStart(SUM_CHARS, '0');

export const hasSum = (chunk: Uint8Array | undefined, sums: string, index: number): chunk is Uint8Array =>
  chunk !== undefined && sums.startsWith(sumOf(chunk), index * SUM_CHARS);

/** A chunk as it is stored, or `undefined` if the store has lost it. */
export async function storedChunk(store: Store, blobId: string, index: number): Promise<Uint8Array | undefined> {
  try {
    return (await store.getBytes([chunkKey(blobId, index)]))[0];
  } catch (error) {
    if (error instanceof RowDamaged) return undefined;
    throw error;
  }
}

/** Reads a stream to its end, and returns its content id. */
export type Identify = (stream: ByteStream) => Promise<string>;

/** The checksums of the stored chunks, if those have this size and content id. */
export async function provenSums(
  store: Store,
  blobId: string,
  { size, contentId }: { size: number; contentId: string },
  identify: Identify,
): Promise<string | undefined> {
  let [sums, bytes] = ['', 0];
  async function* chunks(): ByteStream {
    for (let index = 0; bytes < size; index++) {
      const chunk = await storedChunk(store, blobId, index);
      if (chunk?.length !== Math.min(CHUNK_BYTES, size - bytes)) return;
      sums += sumOf(chunk);
      bytes += chunk.length;
      yield chunk;
    }
  }
  return (await identify(chunks())) === contentId && bytes === size ? sums : undefined;
}
