/** Which endpoints are this provider's, and so may be named by a request that it takes. */
import { networkInterfaces } from 'node:os';
import ipaddr from 'ipaddr.js';
import { serverAt } from '../../wire/server/visitor.js';

export class OwnEndpoints {
  readonly #public: ReadonlySet<string>;
  readonly #path: string;

  /** `url` is where the provider listens. */
  constructor(publicUrls: readonly string[], url: string) {
    this.#public = new Set(publicUrls.map((each) => serverAt(new URL(each))));
    this.#path = pathOf(new URL(url));
  }

  /**
   * Whether the endpoint is ours. `host` is the request's Host header. A replayer can set that, so without a public URL
   * it must also lead to this machine for certain. Any port is accepted, since a container maps ports.
   */
  has(endpoint: URL, host: string | undefined): boolean {
    if (this.#public.size > 0) return this.#public.has(serverAt(endpoint));
    const asked = `${endpoint.protocol}//${host ?? ''}`;
    const isAsked = URL.canParse(asked) && new URL(asked).host === endpoint.host;
    return isAsked && pathOf(endpoint) === this.#path && isThisMachine(endpoint.hostname);
  }
}

const pathOf = ({ pathname }: URL): string => pathname.replace(/\/$/, '');

/** Whether a host is this machine. Only `localhost` is trusted as a name: a stranger's can be pointed here. */
function isThisMachine(hostname: string): boolean {
  const text = hostname.replace(/^\[(.+)\]$/, '$1');
  if (!ipaddr.isValid(text)) return /(^|\.)localhost\.?$/.test(hostname);
  const address = ipaddr.process(text);
  if (['loopback', 'unspecified'].includes(address.range())) return true;
  return Object.values(networkInterfaces())
    .flatMap((each) => each ?? [])
    .some((own) => ipaddr.process(own.address).toString() === address.toString());
}
