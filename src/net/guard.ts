import { OnDemand } from '../base/on-demand.js';
import { notPublic } from './failures.js';

const addresses = new OnDemand(() => import('./address.js'));

/** Throws if the URL's host is a private address. Most hosts are names, so the address tables load on demand. */
export async function refusePrivateHost(url: URL, signal: AbortSignal | undefined): Promise<void> {
  if (!/^\[|^[\d.]+$|localhost/.test(url.hostname)) return;
  const { isPrivateHost } = await addresses.load('tell whether an address is public', signal);
  if (isPrivateHost(url.hostname)) throw notPublic(url);
}
