import { ReplicaError } from '../base/error.js';
import { parseUrl } from './url.js';

/** One spelling for each remote, since checkpoints are kept by it. */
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
