/** Finds out from a remote's `/info` that it is not one of ours. */
import { ReplicaError } from '../base/error.js';
import { withTimeout } from '../base/timeout.js';
import type { ListStatus } from '../link/lists.js';
import { Session, type SessionParts } from '../link/session.js';
import { CONNECT_TIMEOUT_MS } from '../net/limits.js';
import type { Network } from '../net/port.js';
import { UPGRADE_NEEDED } from '../wire/protocol/version.js';
import { type ServerInfo, serverInfoAt } from './info.js';

/** A kept connection may be closed just as it is used again, and taking that server for ours stalls the link a minute. */
const INFO_TRIES = 2;

export const sessionWithUnknownServer = (parts: SessionParts): Session =>
  new Session({ ...parts, network: checkedFirst(parts) });

/** The remote is of the other kind, so no checkpoint holds. This aborts the session's signal, which ends its calls. */
export function redialWith(parts: SessionParts, lists: ListStatus | undefined): void {
  parts.ledger.update({ lists, pull: {}, push: {}, unsettled: undefined });
  parts.redial();
}

/**
 * `@web5/dwn-server` never answers a method that it lacks, so nothing is sent before `/info` has come. That is asked
 * for while the socket opens. A remote that does not answer it is taken for one of ours, unless it asks us to wait.
 */
function checkedFirst(parts: SessionParts): Network {
  const { network, ledger, tenant } = parts;
  let checked: Promise<void> | undefined;
  const ask = (signal: AbortSignal, tries = INFO_TRIES): Promise<ServerInfo | undefined> =>
    serverInfoAt(network, ledger.record.remoteEndpoint, signal).catch((error: unknown) => {
      if (error instanceof ReplicaError && (error.retryAfterMs !== undefined || error.code === UPGRADE_NEEDED))
        throw error;
      return tries > 1 && !signal.aborted ? ask(signal, tries - 1) : undefined;
    });
  const check = async (signal = new AbortController().signal): Promise<void> => {
    const info = await withTimeout(tenant.services.clock, CONNECT_TIMEOUT_MS, signal, ask);
    if (info && !info.isOurs && !signal.aborted) redialWith(parts, { peer: info.name });
  };
  return {
    async connect(url, options) {
      const connecting = network.connect(url, options);
      checked ??= check(options?.signal);
      await Promise.allSettled([connecting, checked]);
      try {
        await checked;
        options?.signal?.throwIfAborted();
      } catch (error) {
        (await connecting.catch(() => undefined))?.close('The link closed the connection.');
        throw error;
      }
      return connecting;
    },
    async request(url, request) {
      await (checked ??= check(request?.signal));
      request?.signal?.throwIfAborted();
      return network.request(url, request);
    },
  };
}
