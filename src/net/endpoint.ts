import { ReplicaError } from '../base/error.js';
import { parseUrl } from './url.js';

/** Normalizes a remote's URL. Checkpoints are keyed by it, so each remote must have one spelling. */
export function endpointOf(url: string): string {
  const parsed = parseUrl(url);
  if (parsed.username || parsed.password) {
    throw new ReplicaError(
      'UrlMalformed',
      "A remote's URL cannot hold a name or a password: calls are signed instead.",
    );
  }
  return parsed.pathname === '/' && !parsed.search ? parsed.origin : parsed.href;
}
