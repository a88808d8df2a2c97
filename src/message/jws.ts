/** Reading a general JWS with one signature. */
import { fromBase64Url } from '../base/bytes.js';
import { required } from '../base/error.js';
import { type JsonObject, parseObject } from '../base/json.js';
import { Lru } from '../base/lru.js';
import { didOf } from '../identity/did.js';
import { MAX_NAME_CHARS } from './field-shapes.js';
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

interface SigningKey {
  readonly keyId: string;
  readonly did: string;
}

const CACHED_HEADER_CHARS = 1_000_000;

// Every message by one key has the same header.
const keysByHeader = new Lru<string, SigningKey>(CACHED_HEADER_CHARS, (header) => header.length);

export function entryOf(jws: GeneralJws): GeneralJws['signatures'][number] {
  return required(jws.signatures[0], 'the signature of a parsed JWS');
}

export function signingKeyOf(jws: GeneralJws): SigningKey {
  const header = entryOf(jws).protected;
  let key = keysByHeader.get(header);
  if (key === undefined) {
    const keyId = decodeObject(header)?.kid;
    if (typeof keyId !== 'string' || keyId.length > MAX_NAME_CHARS) {
      throw malformed(
        'GeneralJwsVerifierMissingKid',
        `A signature's header must be a JSON object with a kid of at most ${MAX_NAME_CHARS} characters.`,
      );
    }
    key = { keyId, did: didOf(keyId) };
    keysByHeader.set(header, key);
  }
  return key;
}

export function payloadOf(jws: GeneralJws): JsonObject {
  const payload = decodeObject(jws.payload);
  if (payload) return payload;
  throw malformed('JwsDecodePlainObjectPayloadInvalid', "A signature's payload is not a JSON object.");
}

/**
 * Refuses a last digit with spare bits set. Those spell the same bytes in another way, so anyone could give a
 * signed message more CIDs.
 */
export function fromCanonicalBase64Url(text: string): Uint8Array | undefined {
  const lastDigits = ['', '', 'AQgw', 'AEIMQUYcgkosw048'][text.length % 4];
  return lastDigits && !lastDigits.includes(text.slice(-1)) ? undefined : fromBase64Url(text);
}

function decodeObject(encoded: string): JsonObject | undefined {
  const bytes = fromCanonicalBase64Url(encoded);
  return bytes && parseObject(bytes);
}
