import { ReplicaError } from '../base/error.js';
import type { Session, SessionParts } from '../link/session.js';
import { showUrl } from '../net/failures.js';
import { redialWith } from './detect.js';
import { serverInfoAt } from './info.js';
import { serverHost } from './server.js';
import { ListSession } from './session.js';

/** A session with a server that had no digests when last asked. It redials if that is now one of our providers. */
export function sessionWithListServer(parts: SessionParts): Session {
  const { network, ledger, credentials } = parts;
  const url = ledger.record.remoteEndpoint;
  return new ListSession(parts, async (signal, lost) => {
    const info = await serverInfoAt(network, url, signal);
    if (!info) throw new ReplicaError('RemoteUnsupported', `${showUrl(url)} no longer answers as a DWN server does.`);
    if (info.isOurs && !signal.aborted) redialWith(parts, undefined);
    signal.throwIfAborted();
    return { name: info.name, host: serverHost({ ...credentials, network, url, info, signal, lost }) };
  });
}
