/** Which kind of session a remote takes. Its `/info` decides at each connection, and the ledger remembers. */
import { ReplicaError } from '../base/error.js';
import { withTimeout } from '../base/timeout.js';
import { Session, type SessionParts } from '../link/session.js';
import { showUrl } from '../net/failures.js';
import { CONNECT_TIMEOUT_MS } from '../net/limits.js';
import type { Network } from '../net/port.js';
import { serverHost, serverInfoAt } from './server.js';
import { ListSession } from './session.js';

const NO_PROGRESS = { pull: {}, push: {}, unsettled: undefined };

export const sessionWithAnyServer = (parts: SessionParts): Session =>
  parts.ledger.record.lists ? listSession(parts) : new Session({ ...parts, network: checkedFirst(parts) });

/**
 * `@web5/dwn-server` never answers a method that it lacks, so nothing is sent before `/info` has come. That is asked
 * for while the socket opens. A remote that does not answer it is taken for one of ours, unless it asks us to wait.
 */
function checkedFirst(parts: SessionParts): Network {
  const { network, ledger, tenant } = parts;
  let checked: Promise<void> | undefined;
  const check = async (signal = new AbortController().signal): Promise<void> => {
    const info = await withTimeout(tenant.services.clock, CONNECT_TIMEOUT_MS, signal, (limited) =>
      serverInfoAt(network, ledger.record.remoteEndpoint, limited),
    ).catch((error: unknown) => {
      if (error instanceof ReplicaError && error.retryAfterMs !== undefined) throw error;
    });
    if (!info || info.isOurs || signal.aborted) return;
    ledger.update({ lists: { peer: info.name }, ...NO_PROGRESS });
    // This aborts the signal, which ends the call that waits here.
    parts.redial();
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

function listSession(parts: SessionParts): Session {
  const { network, ledger, credentials } = parts;
  const url = ledger.record.remoteEndpoint;
  return new ListSession(parts, async (signal, lost) => {
    const info = await serverInfoAt(network, url, signal);
    if (!info) throw new ReplicaError('RemoteUnsupported', `${showUrl(url)} no longer answers as a DWN server does.`);
    if (info.isOurs && !signal.aborted) {
      ledger.update({ lists: undefined, ...NO_PROGRESS });
      parts.redial();
    }
    signal.throwIfAborted();
    return { name: info.name, host: serverHost({ ...credentials, network, url, info, signal, lost }) };
  });
}
