import { collect, type ByteStream } from '../../base/bytes.js';
import { ReplicaError } from '../../base/error.js';

async function* capped(stream: ByteStream, maxBytes: number): ByteStream {
  let size = 0;
  for await (const chunk of stream) {
    size += chunk.length;
    if (size > maxBytes)
      throw new ReplicaError('BodyTooLarge', `The body is larger than the limit of ${maxBytes} bytes.`);
    yield chunk;
  }
}

/** Reads a whole body. It stops, and frees the stream, as soon as that exceeds `maxBytes`. */
export const readBody = (stream: ByteStream, maxBytes: number): Promise<Uint8Array> =>
  collect(capped(stream, maxBytes));
