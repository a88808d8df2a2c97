/** Where a DID's document says that its data is kept. */
import { orUndefined } from '../base/error.js';
import { isObject } from '../base/json.js';
import { endpointOf } from '../net/endpoint.js';
import { absoluteId } from './did.js';
import type { DidDocument, DocumentSource } from './types.js';

export const DWN_SERVICE_TYPE = 'DecentralizedWebNode';
/** The most endpoints that we take from a document. A stranger writes it, and each may cost us a connection. */
export const MAX_ENDPOINTS = 16;
const MAX_ENDPOINT_CHARS = 2_048;

/** A URL, `{ url }`, `{ nodes: [...] }`, or a list of those. */
function urlsIn(value: unknown): unknown[] {
  const entries = [value].flat().flatMap((entry): unknown => (isObject(entry) && entry.nodes) || entry);
  return entries.map((entry) => (isObject(entry) ? entry.url : entry));
}

function usable(url: unknown): string[] {
  const endpoint = typeof url === 'string' && url.length <= MAX_ENDPOINT_CHARS && orUndefined(() => endpointOf(url));
  return endpoint ? [endpoint] : [];
}

/** The usable URLs, in order, normalized by `endpointOf` and without duplicates. */
export const usableEndpoints = (urls: readonly unknown[]): string[] =>
  [...new Set(urls.flatMap(usable))].slice(0, MAX_ENDPOINTS);

export function endpointsIn({ id: did, service = [] }: DidDocument): string[] {
  const urls = service
    .filter(({ id, type }) => absoluteId(did, id) === `${did}#dwn` && [type].flat().includes(DWN_SERVICE_TYPE))
    .flatMap(({ serviceEndpoint }) => urlsIn(serviceEndpoint));
  return usableEndpoints(urls);
}

/**
 * A DID's DWN endpoints, from its cached document, or `undefined` if it cannot be resolved right now. `refresh` asks
 * for a newer document, as often as the cache allows.
 */
export async function dwnEndpoints(
  documents: DocumentSource,
  did: string,
  options?: { refresh?: boolean },
): Promise<string[] | undefined> {
  const document = await documents.document(did, options);
  return document && endpointsIn(document);
}
