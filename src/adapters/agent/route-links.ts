/** A route's open links: one to the agent's DWN, and one to each endpoint. */
import { sessionWithAnyServer } from '../../api/links/sessions.js';
import type { Link } from '../../link/interface.js';
import { LinkDriver } from '../../link/link.js';
import { HOST, linkToHost, matchThrough } from '../host-link.js';
import { failuresIn, type Pass } from './passes.js';
import { admitDelegate, placeOf, type Route } from './route.js';
import { takeOver } from './takeover.js';
import type { PreviousEngine } from './web5.js';

export class RouteLinks {
  readonly #links = new Map<string, Link>();

  constructor(
    private readonly route: Route,
    private readonly previous: PreviousEngine | undefined,
    private readonly disagreed: Pass['disagreed'],
  ) {}

  /** Opens what is not open yet, and waits for all to match. Returns the failures. */
  async match(signal: AbortSignal): Promise<unknown[]> {
    const { route } = this;
    if (!this.#links.has(HOST)) await admitDelegate(route);
    // Resumes the links that a lasting error has paused.
    for (const link of this.#links.values()) if (link.status.state === 'paused') await link.resume();
    const host = this.#links.get(HOST) ?? this.#add(HOST, linkToHost(route.host, route));
    const remotes = async (): Promise<Link[]> => {
      const links: Link[] = [];
      for (const endpoint of route.endpoints) links.push(this.#links.get(endpoint) ?? (await this.#open(endpoint)));
      return links;
    };
    return failuresIn(await matchThrough(host, remotes, signal));
  }

  async close(): Promise<void> {
    await Promise.all([...this.#links.values()].map((link) => link.close()));
  }

  async #open(url: string): Promise<Link> {
    const { route, previous } = this;
    const takeover = previous && (await takeOver({ ...route, previous, place: placeOf(route, url) }));
    const repairsFirst = takeover?.outcome === 'repaired';
    return this.#add(url, new LinkDriver({ ...route, url, repairsFirst, newSession: sessionWithAnyServer }));
  }

  #add(endpoint: string, link: Link): Link {
    link.on('refused', (event) => this.disagreed({ ...placeOf(this.route, endpoint), ...event }));
    this.#links.set(endpoint, link);
    return link;
  }
}
