/** A provider on a port of its own. */
import { once } from 'node:events';
import { createServer, type Server as HttpServer } from 'node:http';
import { type AddressInfo, isIPv6 } from 'node:net';
import { messageOf, quote, ReplicaError } from '../base/error.js';
import { IDLE_TIMEOUT_MS, MAX_HEADER_BYTES } from '../net/limits.js';
import type { Host } from '../replica/host.js';
import { mount } from './mount.js';
import { checkServiceOptions, type ServiceOptions } from './options.js';
import { openService, type Provider } from './service.js';

export interface ServeOptions extends ServiceOptions {
  /** 0 picks a free one. */
  readonly port: number;
  /** The address to listen on. By default 127.0.0.1, which only this machine can reach. */
  readonly host?: string;
}

const MAX_PORT = 65_535;
const HEADERS_TIMEOUT_MS = 60_000;
/** Longer than clients and proxies keep a spare connection, so that they never reuse one as we close it. */
const KEEP_ALIVE_MS = 75_000;

export function checkServeOptions(options: ServeOptions): void {
  const { port, host } = options;
  if (!Number.isInteger(port) || port < 0 || port > MAX_PORT) {
    throw new ReplicaError('PortInvalid', `The port must be a whole number from 0 to ${MAX_PORT}.`);
  }
  // Node takes an empty host for every interface.
  if (host !== undefined && (typeof host !== 'string' || host === '')) {
    throw new ReplicaError('HostInvalid', 'The host must be a name or an address of this machine.');
  }
  checkServiceOptions(options);
}

/** The host stays the caller's: close it after the provider. */
export async function serveHost(host: Host, options: ServeOptions): Promise<Provider> {
  // An upload may take hours, so only silence ends a request.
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
  mount(http, opening, '', true);
  const { url, did, tenants, close, onError } = await opening.catch(async (error: unknown) => {
    await stopListening();
    throw error;
  });
  http.on('error', onError);
  return { url, did, tenants, close: () => close().finally(stopListening) };
}

async function listen(http: HttpServer, address: string, port: number): Promise<string> {
  try {
    await once(http.listen(port, address.replace(/^\[(.+)\]$/, '$1')), 'listening');
  } catch (error) {
    throw listenFailure(error as NodeJS.ErrnoException, address, port);
  }
  return urlOf('http', { address, port: (http.address() as AddressInfo).port });
}

export const urlOf = (scheme: string, { address, port }: Pick<AddressInfo, 'address' | 'port'>): string =>
  `${scheme}://${isIPv6(address) ? `[${address}]` : address}:${port}`;

function listenFailure(cause: NodeJS.ErrnoException, address: string, port: number): ReplicaError {
  const failure = (code: string, why: string): ReplicaError =>
    new ReplicaError(code, `Cannot listen on port ${port} of ${quote(address)}: ${why}.`, { cause });
  if (cause.code === 'EADDRINUSE') return failure('PortInUse', 'another program is using that port');
  if (cause.code === 'EACCES') return failure('PortForbidden', 'this user may not use that port');
  if (cause.code === 'EADDRNOTAVAIL' || cause.syscall === 'getaddrinfo') {
    return failure('HostInvalid', 'that is not a name or an address of this machine');
  }
  return failure('ListenFailed', quote(messageOf(cause)));
}
