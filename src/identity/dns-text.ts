/**
 * The TXT answers of a DNS packet (RFC 1035), which is all that did:dht needs to read. `dns-packet` would bring every
 * other type of record into the browser bundle, so a test holds this to it.
 */
import { concatBytes, fromUtf8 } from '../base/bytes.js';

const HEADER_BYTES = 12;
const TXT = 16;
/** A length from here up starts a pointer to a name earlier in the packet. */
const POINTER = 0xc0;

/** Each answer's text, with the first label of its name. Throws if the packet is cut short or malformed. */
export function textAnswersOf(packet: Uint8Array): [label: string, text: string][] {
  const view = new DataView(packet.buffer, packet.byteOffset, packet.length);
  const stringAt = (start: number): Uint8Array => packet.subarray(start + 1, start + 1 + view.getUint8(start));
  const labelAt = (start: number): string => {
    if (view.getUint8(start) < POINTER) return fromUtf8(stringAt(start));
    const earlier = view.getUint16(start) - (POINTER << 8);
    if (earlier >= start) throw new RangeError('A name points forwards.');
    return labelAt(earlier);
  };
  const endOfName = (start: number): number => {
    const length = view.getUint8(start);
    return length === 0 ? start + 1 : length >= POINTER ? start + 2 : endOfName(start + 1 + length);
  };

  const answers: [string, string][] = [];
  let at = HEADER_BYTES;
  for (let questions = view.getUint16(4); questions > 0; questions--) at = endOfName(at) + 4;
  for (let left = view.getUint16(6); left > 0; left--) {
    // After the name come the type, class, time to live and length: ten bytes.
    const [label, fields] = [labelAt(at), endOfName(at)];
    const end = fields + 10 + view.getUint16(fields + 8);
    const parts: Uint8Array[] = [];
    const isText = view.getUint16(fields) === TXT;
    for (at = isText ? fields + 10 : end; at < end; at += 1 + view.getUint8(at)) parts.push(stringAt(at));
    if (at > end || end > packet.length) throw new RangeError('An answer is cut short.');
    if (isText) answers.push([label, fromUtf8(concatBytes(...parts))]);
  }
  return answers;
}
