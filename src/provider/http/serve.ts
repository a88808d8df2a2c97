/** A provider on a port of its own. */
import { createServer } from 'node:http';
import { closeOnFailure } from '../../base/error.js';
import { IDLE_TIMEOUT_MS, MAX_HEADER_BYTES } from '../../net/limits.js';
import { checkAddress, listen } from '../../net/listen.node.js';
import type { Host } from '../../replica/index.js';
import { mount } from './mount.js';
import { checkServiceOptions, type ServiceOptions } from '../options.js';
import { openService, type Provider } from '../service.js';

export interface ServeOptions extends ServiceOptions {
  /** The port to listen on. 0 picks a free one. */
  readonly port: number;
  /** The address to listen on. By default 127.0.0.1, which only this machine can reach. */
  readonly host?: string;
}

const HEADERS_TIMEOUT_MS = 60_000;
/** The keep-alive time. It exceeds that of clients and proxies, so they never reuse a connection as we close it. */
const KEEP_ALIVE_MS = 75_000;

export function checkServeOptions(options: ServeOptions): void {
  checkAddress(options);
  checkServiceOptions(options);
}

/** Serves an open host on a port. The caller closes the host, after the provider. */
export async function serveHost(host: Host, options: ServeOptions): Promise<Provider> {
  // Only silence times a request out, since an upload may take hours.
  const http = createServer({
    maxHeaderSize: MAX_HEADER_BYTES,
    requestTimeout: 0,
    headersTimeout: HEADERS_TIMEOUT_MS,
    keepAliveTimeout: KEEP_ALIVE_MS,
  }).setTimeout(IDLE_TIMEOUT_MS);
  const stopListening = (): Promise<unknown> => new Promise((resolve) => http.close(resolve).closeAllConnections());

  const opening = listen(http, options.host ?? '127.0.0.1', options.port).then((url) =>
    openService(host, options, url),
  );
  mount(http, opening, options, '', true);
  const { url, did, tenants, close, onError } = await closeOnFailure({ close: stopListening }, () => opening);
  http.on('error', onError);
  return { url, did, tenants, close: () => close().finally(stopListening) };
}
