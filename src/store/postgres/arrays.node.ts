import type { Value } from '../port.js';

const BYTEA_OID = 17;
const HEAD_BYTES = 20;

/** A `bytea[]` parameter in PostgreSQL's binary form (`array_recv`), which spares both ends the hex and the quoting. */
export function byteaArray(values: readonly (Value | undefined)[]): Buffer {
  let size = HEAD_BYTES;
  for (const value of values) size += 4 + (value === undefined ? 0 : Buffer.byteLength(value));
  const array = Buffer.allocUnsafe(size);
  // One dimension, that may have nulls; the type; the length, and the first index.
  [1, 1, BYTEA_OID, values.length, 1].forEach((field, at) => array.writeInt32BE(field, 4 * at));
  let at = HEAD_BYTES;
  for (const value of values) {
    let length = -1;
    if (typeof value === 'string') length = array.write(value, at + 4);
    else if (value) length = (array.set(value, at + 4), value.length);
    at = array.writeInt32BE(length, at) + Math.max(0, length);
  }
  return array;
}
