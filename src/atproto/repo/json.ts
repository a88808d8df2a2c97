/** The JSON form of records: a link is `{"$link": text}`, and bytes are `{"$bytes": base64}`. */
import { CID } from 'multiformats/cid';
import { ReplicaError } from '../../base/error.js';
import type { JsonObject } from '../../base/json.js';
import { mapValues } from '../../base/json.js';
import { decodeCbor, isMap, MAX_CBOR_DEPTH } from './cbor.js';
import { asBuffer } from './cid.js';

function invalid(cause: string): never {
  throw new ReplicaError('RecordInvalid', `The record does not fit the data model: ${cause}.`);
}

function checkMap(map: JsonObject): JsonObject {
  const { $type, ref, mimeType, size } = map;
  // In JSON such a map would pass for a link or for bytes.
  if ('$link' in map || '$bytes' in map) invalid('$link and $bytes stand alone, with text');
  if ($type !== undefined && (typeof $type !== 'string' || $type === '')) invalid('a $type is not a name');
  if ($type === 'blob' && !(ref instanceof CID && typeof mimeType === 'string' && typeof size === 'number')) {
    invalid('a blob lacks its ref, mimeType or size');
  }
  return map;
}

/** Takes decoded CBOR. An integer beyond 2^53 becomes its digits, since JSON readers would round it. */
export function toJson(value: unknown): unknown {
  if (value instanceof CID) return { $link: value.toString() };
  if (value instanceof Uint8Array) return { $bytes: asBuffer(value).toString('base64').replace(/=+$/, '') };
  if (Array.isArray(value)) return value.map(toJson);
  if (isMap(value)) return mapValues(checkMap(value), toJson);
  return typeof value === 'bigint' ? String(value) : value;
}

/** A commit proves a record's bytes, not that they make sense: this may throw `CborInvalid` or `RecordInvalid`. */
export function recordToJson(bytes: Uint8Array): JsonObject {
  const record = decodeCbor(bytes);
  return isMap(record) ? (toJson(record) as JsonObject) : invalid('it is not an object');
}

function parseLink(text: string): CID {
  try {
    return CID.parse(text);
  } catch {
    return invalid('a $link is not a CID');
  }
}

function valueFromJson(json: unknown, depth: number): unknown {
  if (depth > MAX_CBOR_DEPTH) invalid(`it is nested deeper than ${MAX_CBOR_DEPTH}`);
  if (typeof json === 'number' && !Number.isSafeInteger(json)) invalid('a number is not an integer');
  if (Array.isArray(json)) return json.map((item) => valueFromJson(item, depth + 1));
  if (!isMap(json)) return json;
  const { $link, $bytes } = Object.keys(json).length === 1 ? json : ({} as JsonObject);
  if (typeof $link === 'string') return parseLink($link);
  if (typeof $bytes === 'string' && /^[A-Za-z\d+/]*={0,2}$/.test($bytes)) return Buffer.from($bytes, 'base64');
  return checkMap(mapValues(json, (value) => valueFromJson(value, depth + 1)));
}

/** Gives what `encodeCbor` takes. */
export function fromJson(json: unknown): JsonObject {
  const value = valueFromJson(json, 0);
  return isMap(value) ? value : invalid('it is not an object');
}
