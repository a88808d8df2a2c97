import { pipeline } from 'node:stream';
import { DecodeStream } from 'encoding-sniffer';
import type { ByteStream } from '../../base/bytes.js';

/** The character that a decoder puts in place of invalid bytes. */
export const REPLACEMENT_CHARACTER = '\ufffd';

/** Text as UTF-8 without a BOM. The source is UTF-8, or UTF-16 with a BOM, which Windows PowerShell writes. */
export async function* asUtf8(source: ByteStream): AsyncGenerator<Buffer> {
  // A failure of the source is thrown by the loop.
  const texts = pipeline(source, new DecodeStream({ userEncoding: 'utf-8', maxBytes: 3 }), () => undefined);
  for await (const text of texts) yield Buffer.from(text as string);
}
