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
   * `host` is the one that the request asked for. Whoever replays a request can set it, so without a public URL it must
   * also be one that leads to this machine for certain. Its port may be any, as that of a container is.
   */
  has(endpoint: URL, host: string | undefined): boolean {
    if (this.#public.size > 0) return this.#public.has(serverAt(endpoint));
    const asked = `${endpoint.protocol}//${host ?? ''}`;
    const isAsked = URL.canParse(asked) && new URL(asked).host === endpoint.host;
    return isAsked && pathOf(endpoint) === this.#path && isThisMachine(endpoint.hostname);
  }
}

const pathOf = ({ pathname }: URL): string => pathname.replace(/\/$/, '');

/** Names other than `localhost` are not resolved: a stranger's name can be made to point here. */
function isThisMachine(hostname: string): boolean {
  const text = hostname.replace(/^\[(.+)\]$/, '$1');
  if (!ipaddr.isValid(text)) return /(^|\.)localhost\.?$/.test(hostname);
  const address = ipaddr.process(text);
  if (['loopback', 'unspecified'].includes(address.range())) return true;
  return Object.values(networkInterfaces())
    .flatMap((each) => each ?? [])
    .some((own) => ipaddr.process(own.address).toString() === address.toString());
}
