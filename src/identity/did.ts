import { quote } from '../base/error.js';
import { isObject, type JsonObject } from '../base/json.js';
import type { DidDocument, DidResolver } from './types.js';

/** A did:jwk holds a whole key, and some other methods a whole document. */
const MAX_DID_CHARS = 8192;
const DID = /^did:([a-z0-9]+):(?:[\w.:-]|%[0-9a-fA-F]{2})+(?<!:)$/;

export type Resolution = Awaited<ReturnType<DidResolver['resolve']>>;

export function didOf(keyId: string): string {
  const end = keyId.indexOf('#');
  return end < 0 ? keyId : keyId.slice(0, end);
}

/** The DID's method, or `undefined` if the text is not a DID. */
export function methodOf(did: string): string | undefined {
  return did.length <= MAX_DID_CHARS ? DID.exec(did)?.[1] : undefined;
}

/** What follows the method's name. */
export const identifierOf = (did: string): string => did.slice(did.indexOf(':', 'did:'.length) + 1);

/** `error` is one of the W3C's names, such as `invalidDid` or `notFound`. */
export const failure = (error: string, errorMessage: string): Resolution => ({
  didDocument: null,
  didResolutionMetadata: { error, errorMessage },
});

export const invalidDid = (did: string, why: string): Resolution => failure('invalidDid', `${quote(did)} ${why}.`);

/** The full form of an id in the document of `did`. An id that belongs to another DID has none. */
export function absoluteId(did: string, id: string): string | undefined {
  if (didOf(id) === did) return id;
  if (id.startsWith('#')) return did + id;
  return id.includes('#') ? undefined : `${did}#${id}`;
}

const isEntry = (entry: unknown): boolean => isObject(entry) && typeof entry.id === 'string';
const isReference = (entry: unknown): boolean => typeof entry === 'string' || isEntry(entry);
const LISTS = {
  verificationMethod: isEntry,
  service: isEntry,
  authentication: isReference,
  assertionMethod: isReference,
};

/** Parses an untrusted document for `did`. Entries without an id are dropped, so that the others stay usable. */
export function parseDidDocument(value: unknown, did: string): DidDocument | undefined {
  if (!isObject(value) || value.id !== did) return undefined;
  const lists: JsonObject = {};
  for (const [name, isUsable] of Object.entries(LISTS)) {
    const list = value[name];
    if (list !== undefined) lists[name] = Array.isArray(list) ? list.filter(isUsable) : [];
  }
  return { ...value, ...lists, id: did };
}
