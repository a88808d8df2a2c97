/** The link between our copy of a tenant and the DWN that the app uses. */
import { matchAll } from '../api/links/link-set.js';
import type { ReplicaError } from '../base/error.js';
import type { DwnHost } from '../bridge/port.js';
import { DISAGREEMENT } from '../bridge/proof.js';
import { ListSession } from '../bridge/session.js';
import type { Link } from '../link/interface.js';
import { LinkDriver, type LinkOptions } from '../link/link.js';

/** The name that a link's record has in place of a URL, for the link to the host. */
export const HOST = 'host';

export function linkToHost(host: DwnHost, options: Pick<LinkOptions, 'tenant' | 'scope' | 'signer' | 'network'>): Link {
  return new LinkDriver({
    ...options,
    url: HOST,
    isLocal: true,
    newSession: (parts) => new ListSession(parts, () => Promise.resolve({ host, name: 'the local DWN' })),
  });
}

/**
 * Syncs from the host to each remote, and back. A link that cannot match does not stop the others. `remotes` is called
 * once the host's messages are in, so that none of those is fetched over the network.
 */
export async function matchThrough(
  host: Link,
  remotes: () => readonly Link[] | Promise<readonly Link[]>,
  signal?: AbortSignal,
): Promise<PromiseSettledResult<{ root: string }>[]> {
  const match = (link: Link): Promise<{ root: string }> => link.synced({ signal });
  const [first] = await Promise.allSettled([match(host)]);
  signal?.throwIfAborted();
  const links = await remotes();
  const results = await matchAll(links, match);
  const root = first.status === 'fulfilled' ? first.value.root : undefined;
  const isSame = results.every((result) => result.status === 'fulfilled' && result.value.root === root);
  if (isSame) return [first, ...results];
  const [second] = await Promise.allSettled([match(host)]);
  // If the host failed at first, its messages may have come only now. A disagreement delays nothing.
  const isLate = first.status === 'rejected' && (first.reason as ReplicaError | undefined)?.code !== DISAGREEMENT;
  return [second, ...(isLate ? await matchAll(links, match) : results)];
}
