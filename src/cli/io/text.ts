import type { ByteStream } from '../../base/bytes.js';

/** Text as UTF-8 without a BOM, from UTF-8 or from UTF-16, which Windows PowerShell writes. */
export async function* asUtf8(source: ByteStream): AsyncGenerator<Buffer> {
  let head = Buffer.alloc(0);
  let convert: ((chunk: Uint8Array) => Buffer) | undefined;
  for await (const chunk of source) {
    if (convert) yield convert(chunk);
    else if ((head = Buffer.concat([head, chunk])).length >= 3) {
      convert = converterFor(head);
      yield convert(head.subarray(head.toString('hex', 0, 3) === 'efbbbf' ? 3 : 0));
    }
  }
  if (!convert) yield converterFor(head)(head);
}

function converterFor([first, second]: Buffer): (chunk: Uint8Array) => Buffer {
  // Without a BOM, the zero byte of an ASCII character gives UTF-16 away.
  const isLittle = (first === 0xff && second === 0xfe) || (first !== 0 && second === 0);
  const isBig = (first === 0xfe && second === 0xff) || (first === 0 && second !== 0);
  if (!isLittle && !isBig) return (chunk) => Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length);
  const decoder = new TextDecoder(isLittle ? 'utf-16le' : 'utf-16be');
  return (chunk) => Buffer.from(decoder.decode(chunk, { stream: true }));
}
