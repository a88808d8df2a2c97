import type { Clock } from '../base/clock.js';
import { messageOf, quote } from '../base/error.js';
import { Lru } from '../base/lru.js';
import { didOf, methodOf, parseDidDocument, type Resolution } from './did.js';
import { keyIn } from './document-keys.js';
import { isFixedDid } from './fixed-dids.js';
import type { DidDocument, DidResolver, DocumentSource, KeyLookup, KeySource } from './types.js';

const MAX_CACHED_DIDS = 10_000;
/** The size limit of all cached DIDs and documents together, as JSON. */
const MAX_CACHED_CHARS = 32 * 1024 * 1024;
/** The most DIDs that are resolved over the network at once. */
const MAX_LOOKUPS_IN_FLIGHT = 1024;
export const DOCUMENT_TTL_MS = 10 * 60_000;
export const FAILURE_TTL_MS = 5_000;
export const MIN_REFRESH_INTERVAL_MS = 10_000;
export const RESOLVE_TIMEOUT_MS = 30_000;

type Failure = Exclude<KeyLookup, { status: 'found' }>;

interface Resolved {
  readonly status: 'resolved';
  readonly document: DidDocument;
  readonly chars: number;
  /** The parsed keys, by id. It has only keys of the document, so a stranger's made-up ids cannot grow it. */
  readonly found: Map<string, KeyLookup>;
}

type Outcome = Resolved | Failure;

interface Dated<T> {
  readonly outcome: T;
  readonly at: number;
}

interface Entry {
  readonly latest: Dated<Outcome>;
  /** The last good document. It outlives a failed refresh, so that a forgery during an outage cannot evict keys. */
  readonly good: Dated<Resolved> | undefined;
}

function unavailable(did: string, why: string): Failure {
  return { status: 'unavailable', cause: `${quote(did)} cannot be resolved right now: ${why}` };
}

function outcomeOf(did: string, { didDocument, didResolutionMetadata: metadata }: Resolution): Outcome {
  if (metadata?.error) {
    const why = quote(String(metadata.errorMessage ?? metadata.error));
    return metadata.error === 'invalidDid'
      ? { status: 'absent', cause: `${quote(did)} is not a valid DID: ${why}`, fixed: true }
      : unavailable(did, why);
  }
  const document = parseDidDocument(didDocument, did);
  if (!document) return unavailable(did, 'the resolver gave no document with that id.');
  return { status: 'resolved', document, chars: JSON.stringify(document).length, found: new Map() };
}

function lookUp({ document, found }: Resolved, keyId: string): KeyLookup {
  const known = found.get(keyId);
  if (known) return known;
  const fixed = isFixedDid(document.id);
  const key = keyIn(document, keyId);
  if (!key) return { status: 'absent', cause: `The DID document has no signing key ${quote(keyId)}.`, fixed };
  const lookup: KeyLookup = { status: 'found', key, fixed };
  found.set(keyId, lookup);
  return lookup;
}

/** The cached outcome, or `undefined` if the resolver has to be asked. */
function cachedOutcome({ latest, good }: Entry, now: number, refresh: boolean): Outcome | undefined {
  if (good && isFixedDid(good.outcome.document.id)) return good.outcome;
  // A clock that was set back must not make anything last longer.
  const within = ({ at }: Dated<Outcome>, ageMs: number): boolean => now >= at && now - at < ageMs;
  if (good && !refresh && within(good, DOCUMENT_TTL_MS)) return good.outcome;
  return within(latest, refresh ? MIN_REFRESH_INTERVAL_MS : FAILURE_TTL_MS) ? latest.outcome : undefined;
}

export class KeyCache implements KeySource, DocumentSource {
  readonly #inFlight = new Map<string, Promise<Outcome>>();
  #remoteInFlight = 0;
  readonly #entries = new Lru<string, Entry>(
    MAX_CACHED_CHARS,
    (did, { good }) => did.length + (good?.outcome.chars ?? 0),
    MAX_CACHED_DIDS,
  );

  constructor(
    private readonly resolver: DidResolver,
    private readonly clock: Clock,
  ) {}

  async find(keyId: string, options?: { refresh?: boolean }): Promise<KeyLookup> {
    const did = didOf(keyId);
    const outcome = this.#cached(did, options?.refresh ?? false) ?? (await this.#resolveOnce(did));
    return outcome.status === 'resolved' ? lookUp(outcome, keyId) : outcome;
  }

  async document(did: string, options?: { refresh?: boolean }): Promise<DidDocument | undefined> {
    const outcome = this.#cached(did, options?.refresh ?? false) ?? (await this.#resolveOnce(did));
    return outcome.status === 'resolved' ? outcome.document : undefined;
  }

  #cached(did: string, refresh: boolean): Outcome | undefined {
    const entry = this.#entries.get(did);
    return entry && cachedOutcome(entry, this.clock.now(), refresh);
  }

  #resolveOnce(did: string): Outcome | Promise<Outcome> {
    const running = this.#inFlight.get(did);
    if (running) return running;
    if (!methodOf(did)) return { status: 'absent', cause: `${quote(did)} is not a DID.`, fixed: true };
    const remote = isFixedDid(did) ? 0 : 1;
    if (this.#remoteInFlight + remote > MAX_LOOKUPS_IN_FLIGHT) {
      return unavailable(did, `${MAX_LOOKUPS_IN_FLIGHT} other DIDs are being resolved.`);
    }

    this.#remoteInFlight += remote;
    const started = this.#resolve(did).then((outcome) => {
      const at = this.clock.now();
      const good = outcome.status === 'resolved' ? { outcome, at } : this.#entries.peek(did)?.good;
      this.#entries.set(did, { latest: { outcome, at }, good });
      this.#inFlight.delete(did);
      this.#remoteInFlight -= remote;
      return outcome;
    });
    this.#inFlight.set(did, started);
    return started;
  }

  async #resolve(did: string): Promise<Outcome> {
    let cancelTimeout = (): void => {};
    const timeout = new Promise<undefined>((expire) => {
      cancelTimeout = this.clock.after(RESOLVE_TIMEOUT_MS, () => expire(undefined));
    });
    try {
      const resolution = await Promise.race([this.resolver.resolve(did), timeout]);
      return resolution
        ? outcomeOf(did, resolution)
        : unavailable(did, `the resolver gave no answer within ${RESOLVE_TIMEOUT_MS / 1000} s.`);
    } catch (error) {
      return unavailable(did, quote(messageOf(error)));
    } finally {
      cancelTimeout();
    }
  }
}
