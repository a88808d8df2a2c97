/** The shapes that several kinds of message share. */
import { quote } from '../../base/error.js';
import type { JsonObject } from '../../base/json.js';
import { anything, fault, list, matching, object, oneOf, refine, text, within, type Shape } from '../../base/shape.js';
import { isOnCalendar, TIMESTAMP_FORM } from '../timestamp.js';
import { isNormalUrl } from '../url.js';

/** The longest DID, URI, id or path, since these end up in index keys. A long-form `did:ion` has about 1,500. */
export const MAX_NAME_CHARS = 4096;

const DID_URL =
  /^did:[a-z\d]+:(?:[\w.:-]|%[\da-fA-F]{2})+(?<!:)(?:;[\w.:%-]+=[\w.:%-]*)*(?:\/[^#?]*)?(?:\?[^#]*)?(?:#.*)?$/;

export const name: Shape<string> = (value, strict) =>
  typeof value === 'string' && value.length > MAX_NAME_CHARS
    ? fault(`is over the limit of ${MAX_NAME_CHARS} characters`)
    : text(value, strict);

export const did = refine(name, matching('a DID', DID_URL));
export const base64url = matching('base64url without padding', /^[\w-]+$/);

/** A timestamp that need not be a real date, for the bounds of a range. Those are only compared as text. */
export const timestampForm = matching('a UTC time with six decimals', TIMESTAMP_FORM);
export const timestamp = refine(timestampForm, (value) =>
  isOnCalendar(value) ? undefined : fault(`is ${value}, which is not on the calendar`, 'TimestampInvalid'),
);

export function normalUrl(code: string): Shape<string> {
  return refine(name, (url) =>
    isNormalUrl(url) ? undefined : fault(`is ${quote(url)}, which is not a normalized URI`, code),
  );
}

export const protocolUrl = normalUrl('UrlProtocolNotNormalized');
export const schemaUrl = normalUrl('UrlSchemaNotNormalized');

export const grantIdList = refine(list(name, 1), (ids) =>
  new Set(ids).size === ids.length ? undefined : fault('must not name a grant twice'),
);

const JWK_FIELDS: Readonly<Record<string, { needed: string[]; secret: string[] }>> = {
  EC: { needed: ['crv', 'x'], secret: ['d'] },
  OKP: { needed: ['crv', 'x'], secret: ['d'] },
  RSA: { needed: ['n', 'e'], secret: ['d', 'p', 'q', 'dp', 'dq', 'qi', 'oth'] },
  oct: { needed: ['k'], secret: [] },
};

export const publicJwk = refine<JsonObject>(
  object({ kty: oneOf(...Object.keys(JWK_FIELDS)) }, { alg: text, kid: text, use: text, y: text }, () => anything),
  (jwk) => {
    const fields = JWK_FIELDS[jwk.kty as string];
    const missing = fields?.needed.find((field) => typeof jwk[field] !== 'string');
    if (missing) return within(missing, fault('must be a string'));
    const leaked = fields?.secret.find((field) => jwk[field] !== undefined);
    return leaked ? within(leaked, fault('is part of a private key')) : undefined;
  },
);

/** A key to encrypt to, and the key that it was derived from. */
export const derivedKey = object({ rootKeyId: text, publicKeyJwk: publicJwk });
