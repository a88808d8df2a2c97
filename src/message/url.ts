import { quote } from '../base/error.js';
import { Lru } from '../base/lru.js';
import { malformed } from './refusal.js';

const CACHED_URL_CHARS = 100_000;
const HAS_SCHEME = /^[^:]+:(?:\/\/)?[^/]/;

// A cache of URIs that are in normal form. A tenant repeats a few, and parsing one costs as much as a hash.
const knownNormal = new Lru<string, true>(CACHED_URL_CHARS, (url) => url.length);

/** A protocol or schema URI as messages spell it: with a scheme, and with no query, fragment or last slash. */
export function normalizeUrl(url: string): string {
  const normal = normalFormOf(url);
  if (normal === undefined) throw malformed('UrlProtocolNotNormalizable', `${quote(url)} is not a URI.`);
  return normal;
}

export function isNormalUrl(url: string): boolean {
  if (knownNormal.peek(url)) return true;
  if (normalFormOf(url) !== url) return false;
  knownNormal.set(url, true);
  return true;
}

function normalFormOf(text: string): string | undefined {
  try {
    const url = new URL(HAS_SCHEME.test(text) ? text : `http://${text}`);
    url.search = '';
    url.hash = '';
    return url.href.endsWith('/') ? url.href.slice(0, -1) : url.href;
  } catch {
    return undefined;
  }
}
