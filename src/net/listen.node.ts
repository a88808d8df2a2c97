import { once } from 'node:events';
import type { Server as HttpServer } from 'node:http';
import { type AddressInfo, isIPv6 } from 'node:net';
import { messageOf, quote, ReplicaError } from '../base/error.js';

const MAX_PORT = 65_535;

export function checkAddress({ port, host }: { readonly port: number; readonly host?: string }): void {
  if (!Number.isInteger(port) || port < 0 || port > MAX_PORT) {
    throw new ReplicaError('PortInvalid', `The port must be a whole number from 0 to ${MAX_PORT}.`);
  }
  // Node takes an empty host for every interface.
  if (host !== undefined && (typeof host !== 'string' || host === '')) {
    throw new ReplicaError('HostInvalid', 'The host must be a name or an address of this machine.');
  }
}

/** Resolves to the server's URL. */
export async function listen(http: HttpServer, address: string, port: number): Promise<string> {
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
