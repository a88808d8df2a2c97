import type { Clock } from '../base/clock.js';
import { Emitter } from '../base/emitter.js';
import type { Link } from '../link/interface.js';

/** One link to each of the tenant's providers. It follows the DID document until it, or the replica, is closed. */
export interface LinkSet {
  readonly links: readonly Link[];
  /** Tells of each link to a provider that the document names later. Returns a function that removes the listener. */
  on(name: 'link', listener: (link: Link) => void): () => void;
  /**
   * Resolves once every provider has all that this replica or any of them had at the call. If a link cannot match, it
   * rejects with that cause once the others have.
   */
  synced(options?: { signal?: AbortSignal }): Promise<{ root: string }>;
  close(): Promise<void>;
}

/** The document itself is cached for longer. */
export const FOLLOW_INTERVAL_MS = 60_000;

export class ProviderLinks extends Emitter<{ link: Link }> implements LinkSet {
  readonly #links = new Map<string, Link>();
  #cancel: (() => void) | undefined;
  #isClosed = false;

  constructor(
    private readonly source: { readonly clock: Clock; providers(): Promise<string[] | undefined> },
    private readonly linkTo: (endpoint: string) => Link,
    endpoints: readonly string[],
  ) {
    super();
    this.#follow(endpoints);
  }

  get links(): Link[] {
    return [...this.#links.values()];
  }

  async synced(options?: { signal?: AbortSignal }): Promise<{ root: string }> {
    const results = await matchAll(this.links, (link) => link.synced(options));
    const roots = results.map((result) => {
      if (result.status === 'rejected') throw result.reason;
      return result.value;
    });
    return roots.reduce((first) => first);
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#cancel?.();
    await Promise.all(this.links.map((link) => link.close()));
  }

  /** A document that cannot be resolved, or names nobody, leaves the links as they are. */
  #follow(endpoints: readonly string[] = []): void {
    if (this.#isClosed) return;
    for (const [endpoint, link] of endpoints.length > 0 ? this.#links : []) {
      if (!endpoints.includes(endpoint) && this.#links.delete(endpoint)) void link.close();
    }
    for (const endpoint of endpoints.filter((each) => !this.#links.has(each))) {
      const link = this.linkTo(endpoint);
      this.#links.set(endpoint, link);
      this.emit('link', link);
    }
    const look = (): void =>
      void this.source.providers().then(
        (named) => this.#follow(named),
        () => this.#follow(),
      );
    this.#cancel = this.source.clock.after(FOLLOW_INTERVAL_MS, look, { background: true });
  }
}

/** What one link has brought may have come after another matched, so unless all roots agree they match once more. */
export async function matchAll(
  links: readonly Link[],
  match: (link: Link) => Promise<{ root: string }>,
): Promise<PromiseSettledResult<{ root: string }>[]> {
  const first = links.map(match);
  const results = await Promise.allSettled(first);
  const roots = new Set(results.map((result) => result.status === 'fulfilled' && result.value.root));
  if (roots.size <= 1) return results;
  return Promise.allSettled(links.map(async (link, at) => (await first[at], match(link))));
}
