/** An account's signing key and host, from its DID document. */
import { base58btc } from 'multiformats/bases/base58';
import { withOwnSignal } from '../base/abort.js';
import { type Clock, isRecent } from '../base/clock.js';
import { quote, ReplicaError } from '../base/error.js';
import { Lru } from '../base/lru.js';
import { Queue } from '../base/queue.js';
import { decompressPublicKey } from '../crypto/keys.js';
import type { Curve, PublicKey } from '../crypto/types.js';
import { absoluteId, identifierOf, methodOf, type Resolution } from '../identity/did.js';
import { DEFAULT_PLC_URL, resolveDidPlc } from '../identity/did-plc.js';
import { resolveDidWeb } from '../identity/did-web.js';
import { decodeMultikey } from '../identity/multikey.js';
import type { DidDocument, VerificationMethod } from '../identity/types.js';
import type { Network } from '../net/port.js';

const MAX_CACHED_ACCOUNTS = 100_000;
const MAX_LOOKUPS_AT_ONCE = 64;
const MAX_HOST_CHARS = 512;
/** How long a DID document is cached. It must expire, since not every change is announced. */
export const IDENTITY_TTL_MS = 3_600_000;
/** How long an expired document is still used while no new one can be fetched. */
export const OUTAGE_TTL_MS = 24 * 3_600_000;
export const FAILURE_TTL_MS = 5_000;
export const MIN_REFRESH_INTERVAL_MS = 10_000;

export interface AtIdentity {
  readonly key: PublicKey;
  /** The origin of the account's PDS. */
  readonly host: string | undefined;
}

export interface IdentitiesOptions {
  /** The guarded client: strangers choose the hosts in their DIDs. */
  readonly network: Network;
  /** The unguarded client, for the PLC directory, which the operator chose. */
  readonly trustedNetwork?: Network;
  readonly plcUrl?: string;
  readonly clock: Clock;
  /** Ends the look-ups that are under way. */
  readonly signal?: AbortSignal;
}

interface Entry {
  good?: { readonly identity: AtIdentity; readonly at: number };
  failed?: { readonly error: ReplicaError; readonly at: number };
  refreshedAt?: number;
  lookup?: Promise<void>;
}

/** Older documents name the curve in the type, and give a bare point. */
const BARE_KEY_TYPES = new Map<string, Curve>([
  ['EcdsaSecp256k1VerificationKey2019', 'secp256k1'],
  ['EcdsaSecp256r1VerificationKey2019', 'P-256'],
]);

function keyIn({ type, publicKeyMultibase: text }: VerificationMethod): PublicKey | undefined {
  if (typeof text !== 'string' || !/^z[1-9A-HJ-NP-Za-km-z]{1,127}$/.test(text)) return undefined;
  const curve = BARE_KEY_TYPES.get(type);
  const key = (curve && decompressPublicKey(curve, base58btc.decode(text))) ?? decodeMultikey(text);
  return key?.curve === 'Ed25519' ? undefined : key;
}

function originOf(url: unknown): string | undefined {
  const usable = typeof url === 'string' && url.length <= MAX_HOST_CHARS && /^https?:/i.test(url) && URL.canParse(url);
  return usable ? new URL(url).origin : undefined;
}

function identityIn({ id: did, verificationMethod = [], service = [] }: DidDocument): AtIdentity {
  const key = verificationMethod
    .filter(({ id }) => absoluteId(did, id) === `${did}#atproto`)
    .map(keyIn)
    .find(Boolean);
  if (!key) throw new ReplicaError('AccountKeyMissing', `The document of ${quote(did)} has no usable #atproto key.`);
  const pds = service.find(
    ({ id, type }) => absoluteId(did, id) === `${did}#atproto_pds` && type === 'AtprotoPersonalDataServer',
  );
  return { key, host: originOf(pds?.serviceEndpoint) };
}

/** The two kinds of DID that an account can have. A did:web names a whole host. */
export const isAccountDid = (did: string): boolean =>
  ['plc', 'web'].includes(methodOf(did) ?? '') && did.length <= 300 && !identifierOf(did).includes(':');

export function checkAccountDid(did: string): string {
  if (isAccountDid(did)) return did;
  throw new ReplicaError('AccountDidInvalid', `${quote(did)} is neither a did:plc nor the did:web of a host.`);
}

/** By the network's custom, `localhost` is asked without TLS. The guard still decides whether it is asked at all. */
const plainOnLocalhost = (url: string): string => url.replace(/^https(?=:\/\/localhost[:/])/, 'http');

export class Identities {
  readonly #entries = new Lru<string, Entry>(MAX_CACHED_ACCOUNTS);
  /** PLC look-ups have their own queue, so that slow did:web hosts do not hold them up. */
  readonly #plcLookups = new Queue(MAX_LOOKUPS_AT_ONCE);
  readonly #webLookups = new Queue(MAX_LOOKUPS_AT_ONCE);

  constructor(private readonly options: IdentitiesOptions) {}

  /**
   * Resolves an account. `refresh` skips the cache, unless it was refreshed a moment ago. Rejects with a
   * `ReplicaError`; a transient one says nothing about the account.
   */
  async resolve(did: string, { refresh = false } = {}): Promise<AtIdentity> {
    const entry = this.#entries.get(did) ?? {};
    this.#entries.set(did, entry);
    const { clock } = this.options;
    if (entry.good && !refresh && isRecent(entry.good.at, IDENTITY_TTL_MS, clock.now())) return entry.good.identity;

    const isDue = refresh
      ? !isRecent(entry.refreshedAt, MIN_REFRESH_INTERVAL_MS, clock.now())
      : !isRecent(entry.failed?.at, FAILURE_TTL_MS, clock.now());
    if (isDue && !entry.lookup) {
      if (refresh) entry.refreshedAt = this.options.clock.now();
      const lookups = methodOf(did) === 'plc' ? this.#plcLookups : this.#webLookups;
      entry.lookup = lookups.add(() => this.#lookUp(did, entry));
    }
    await entry.lookup;
    const { good, failed } = entry;
    if (good && (!failed || (!refresh && isRecent(good.at, OUTAGE_TTL_MS, clock.now())))) return good.identity;
    throw failed?.error as ReplicaError;
  }

  /** Drops the cached document, and any look-up under way, whose answer may be from before the change. */
  forget(did: string): void {
    this.#entries.delete(did);
  }

  async #lookUp(did: string, entry: Entry): Promise<void> {
    try {
      entry.good = { identity: identityIn(await this.#document(did)), at: this.options.clock.now() };
      entry.failed = undefined;
    } catch (error) {
      if (!(error instanceof ReplicaError)) throw error;
      entry.failed = { error, at: this.options.clock.now() };
      if (!error.transient) entry.good = undefined;
    } finally {
      entry.lookup = undefined;
    }
  }

  async #document(did: string): Promise<DidDocument> {
    const { didDocument, didResolutionMetadata: { error, errorMessage = '' } = {} } = await this.#resolution(did);
    if (didDocument) return didDocument;
    if (error === 'invalidDid') throw new ReplicaError('AccountDidInvalid', errorMessage);
    throw new ReplicaError('DidUnavailable', errorMessage, { transient: true });
  }

  async #resolution(did: string): Promise<Resolution> {
    const { network: guarded, trustedNetwork = guarded, plcUrl = DEFAULT_PLC_URL, signal } = this.options;
    const isPlc = methodOf(checkAccountDid(did)) === 'plc';
    return withOwnSignal(signal, (stop) => {
      const network: Network = {
        ...guarded,
        request: (url, request) => {
          const stoppable = { ...request, signal: AbortSignal.any([stop.signal, request?.signal ?? stop.signal]) };
          return isPlc ? trustedNetwork.request(url, stoppable) : guarded.request(plainOnLocalhost(url), stoppable);
        },
      };
      return isPlc ? resolveDidPlc(did, network, plcUrl) : resolveDidWeb(did, network);
    });
  }
}
