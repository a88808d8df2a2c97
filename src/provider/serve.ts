import { once } from 'node:events';
import { createServer, type Server as HttpServer } from 'node:http';
import { type AddressInfo, isIPv6 } from 'node:net';
import { WebSocketServer } from 'ws';
import { messageOf, quote, ReplicaError } from '../base/error.js';
import { coverageOf } from '../link/ledger.js';
import { CLOSE_TIMEOUT_MS, IDLE_TIMEOUT_MS, MAX_HEADER_BYTES } from '../net/limits.js';
import { createNetwork } from '../net/network.js';
import type { Socket } from '../net/port.js';
import { parseUrl } from '../net/url.js';
import { WEBSOCKET_OPTIONS, wrapWebSocket } from '../net/websocket.node.js';
import type { Host } from '../replica/host.js';
import { Connection } from '../wire/connection.js';
import { Server } from '../wire/server.js';
import { providerIdentity } from './identity.js';
import { infoOf } from './info.js';
import { logLink, openLog } from './log.js';
import { Metrics } from './metrics.js';
import { checkServiceOptions, type ServiceOptions } from './options.js';
import { startParts } from './parts.js';
import { TenantRegistry } from './registry.js';
import { route } from './routes.js';

export interface ServeOptions extends ServiceOptions {
  /** 0 picks a free one. */
  readonly port: number;
  /** The address to listen on. By default 127.0.0.1, which only this machine can reach. */
  readonly host?: string;
}

export interface Provider {
  readonly url: string;
  /** The provider's own DID, which tenants delegate to. */
  readonly did: string;
  /** Resolves once every connection has ended, and its work is on disk. */
  readonly close: () => Promise<void>;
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
  const { port, host: address = '127.0.0.1', onError = console.error } = options;
  const tenants = new TenantRegistry(host, options);
  if (!options.open && (await tenants.hosted().next()).done) {
    throw new ReplicaError('NoTenants', 'There is nobody to host: name a tenant, or open the provider to anyone.');
  }
  const identity = await providerIdentity(host.services.store, options.identity);
  const work = new Set<Promise<unknown>>();
  const track = (task: Promise<unknown>): void => {
    const tracked = task.catch(onError).finally(() => work.delete(tracked));
    work.add(tracked);
  };

  // An upload may take hours, so only silence ends a request.
  const http = createServer({
    maxHeaderSize: MAX_HEADER_BYTES,
    requestTimeout: 0,
    headersTimeout: HEADERS_TIMEOUT_MS,
    keepAliveTimeout: KEEP_ALIVE_MS,
  }).setTimeout(IDLE_TIMEOUT_MS);
  const url = await listen(http, address, port);
  http.on('error', onError);
  const publicUrl = options.publicUrl ? parseUrl(options.publicUrl).href.replace(/\/$/, '') : url;
  const log = openLog(options);
  const parts = await startParts({
    ...{ host, identity, publicUrl, tenants, log, options, onError },
    network: createNetwork({ guarded: !options.allowPrivate }),
    metrics: new Metrics(),
    observe: (link) => logLink(log, link),
  }).catch((error: unknown) => {
    http.close();
    throw error;
  });
  const { methods } = parts;
  const rpc = new Server({ host, hosts: (did) => tenants.hosts(did), covers: coverageOf, methods, onError });
  const info = { ...infoOf({ url: publicUrl, retention: host.services.retention }), did: identity.did, ...parts.info };
  http.on('request', (request, response) => track(route({ rpc, info, onError }, request, response)));

  const sockets = new Set<Socket>();
  const upgrades = new WebSocketServer({ ...WEBSOCKET_OPTIONS, noServer: true, clientTracking: false, path: '/' });
  http.on('upgrade', (request, stream, head) =>
    upgrades.handleUpgrade(request, stream, head, (ws) => {
      const socket = wrapWebSocket(ws);
      sockets.add(socket);
      track(new Connection(rpc, socket).done.finally(() => sockets.delete(socket)));
    }),
  );

  const close = async (): Promise<void> => {
    const ended = new Promise((resolve) => http.close(resolve));
    upgrades.close();
    for (const socket of sockets) socket.close('The provider is shutting down.');
    const impatient = setTimeout(() => http.closeAllConnections(), CLOSE_TIMEOUT_MS);
    while (work.size > 0) await Promise.all(work);
    http.closeIdleConnections();
    await ended;
    clearTimeout(impatient);
    await Promise.all(work);
    await parts.stop();
  };
  let closing: Promise<void> | undefined;
  return { url, did: identity.did, close: () => (closing ??= close()) };
}

async function listen(http: HttpServer, address: string, port: number): Promise<string> {
  try {
    await once(http.listen(port, address.replace(/^\[(.+)\]$/, '$1')), 'listening');
  } catch (error) {
    throw listenFailure(error as NodeJS.ErrnoException, address, port);
  }
  const bound = http.address() as AddressInfo;
  return `http://${isIPv6(address) ? `[${address}]` : address}:${bound.port}`;
}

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
