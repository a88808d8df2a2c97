/** Reading a general JWS with one signature. */
import { fromBase64Url } from '../base/bytes.js';
import { required } from '../base/error.js';
import { type JsonObject, parseObject } from '../base/json.js';
import { Lru } from '../base/lru.js';
import { didOf } from '../identity/did.js';
import { MAX_NAME_CHARS } from './shapes/fields.js';
import type { GeneralJws } from './json.js';
import { malformed } from './refusal.js';

/** What an author or an owner signs. The ids of the record and its attachments are in a write's only. */
export interface SignaturePayload {
  readonly descriptorCid: string;
  readonly recordId?: string;
  readonly contextId?: string;
  readonly attestationCid?: string;
  readonly encryptionCid?: string;
  readonly delegatedGrantId?: string;
  readonly permissionGrantId?: string;
  readonly permissionGrantIds?: readonly string[];
  readonly protocolRole?: string;
}

/** A signature's protected header. It is signed, and the reference keeps fields of it that it does not know. */
export interface SignatureHeader {
  readonly keyId: string;
  readonly did: string;
  /** The tenant that the signature was made for. Other clients name none. */
  readonly aud: string | undefined;
  /** The whole header, unchecked. */
  readonly fields: Readonly<JsonObject>;
}

const CACHED_HEADER_CHARS = 1_000_000;
const COMMON_FIELDS = new Set(['kid', 'alg', 'aud']);

/** A cache of headers with only the common fields, which all messages of one key for one tenant share. */
const commonHeaders = new Lru<string, SignatureHeader>(CACHED_HEADER_CHARS, (header) => header.length);
/** A cache of other headers, which may differ in every message. It is separate so as not to evict the common ones. */
const ownHeaders = new WeakMap<GeneralJws, SignatureHeader>();

export function entryOf(jws: GeneralJws): GeneralJws['signatures'][number] {
  return required(jws.signatures[0], 'the signature of a parsed JWS');
}

export function signingKeyOf(jws: GeneralJws): SignatureHeader {
  const encoded = entryOf(jws).protected;
  const known = commonHeaders.get(encoded) ?? ownHeaders.get(jws);
  if (known) return known;

  const fields = decodeObject(encoded) ?? {};
  const { kid: keyId, aud } = fields;
  if (typeof keyId !== 'string' || keyId.length > MAX_NAME_CHARS) {
    throw malformed(
      'GeneralJwsVerifierMissingKid',
      `A signature's header must be a JSON object with a kid of at most ${MAX_NAME_CHARS} characters.`,
    );
  }
  const header = { keyId, did: didOf(keyId), aud: typeof aud === 'string' ? aud : undefined, fields };
  if (Object.keys(fields).every((field) => COMMON_FIELDS.has(field))) commonHeaders.set(encoded, header);
  else ownHeaders.set(jws, header);
  return header;
}

export function payloadOf(jws: GeneralJws): JsonObject {
  const payload = decodeObject(jws.payload);
  if (payload) return payload;
  throw malformed('JwsDecodePlainObjectPayloadInvalid', "A signature's payload is not a JSON object.");
}

/**
 * Decodes base64url, and refuses a last digit with spare bits set. That is another spelling of the same bytes, by which
 * anyone could give a signed message more CIDs.
 */
export function fromCanonicalBase64Url(text: string): Uint8Array | undefined {
  const lastDigits = ['', '', 'AQgw', 'AEIMQUYcgkosw048'][text.length % 4];
  return lastDigits && !lastDigits.includes(text.slice(-1)) ? undefined : fromBase64Url(text);
}

function decodeObject(encoded: string): JsonObject | undefined {
  const bytes = fromCanonicalBase64Url(encoded);
  return bytes && parseObject(bytes);
}
