import { quote, ReplicaError } from '../base/error.js';
import { readBody } from '../net/http/body.js';
import type { Network } from '../net/port.js';

/** The time limit for the whole exchange, so that a server cannot hold a look-up open by trickling bytes. */
const FETCH_TIMEOUT_MS = 20_000;

export async function fetchBytes(network: Network, url: string, maxBytes: number): Promise<Uint8Array> {
  const abort = new AbortController();
  const failed = (why: string): ReplicaError =>
    new ReplicaError('DidUnavailable', `${quote(url)} ${why}.`, { transient: true });
  const timer = setTimeout(() => abort.abort(failed(`took more than ${FETCH_TIMEOUT_MS / 1000} s`)), FETCH_TIMEOUT_MS);
  try {
    const response = await network.request(url, { signal: abort.signal });
    if (response.status === 200) return await readBody(response.body, maxBytes);
    abort.abort(); // Frees the connection without reading the error page.
    throw failed(`answered with HTTP status ${response.status}`);
  } finally {
    clearTimeout(timer);
  }
}
