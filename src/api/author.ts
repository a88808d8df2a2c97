/** Signs an app's changes, and sends them through the direct door. */
import { quote, ReplicaError, required } from '../base/error.js';
import { own } from '../base/json.js';
import { publicKeyFromJwk } from '../identity/jwk.js';
import { encodeMultikey } from '../identity/multikey.js';
import type { Jwk, Signer } from '../identity/types.js';
import {
  buildConfigure,
  buildDelete,
  buildGrant,
  buildRevocation,
  buildUpdate,
  buildWrite,
  type Signing,
} from '../message/build.js';
import { cidOf } from '../message/cid.js';
import type { ProtocolDefinition, ProtocolType, WriteJson } from '../message/json.js';
import { nextTimestamp, timestampOf } from '../message/timestamp.js';
import { normalizeUrl } from '../message/url.js';
import type { Held } from '../replica/held.js';
import type { Incoming } from '../replica/intake.js';
import { keysSeen } from '../replica/retired-keys.js';
import type { Tenant } from '../replica/tenant.js';
import { newestKey } from '../rules/door.js';
import { liveWrite } from '../rules/facts.js';
import { END, timeOf } from '../rules/place.js';
import { RETIRED_KEY_SCHEMA } from '../rules/retired-key.js';
import { ViewAt } from '../rules/view-at.js';
import { contentOf } from './content.js';
import type { Authority, GrantOptions, UpdateOptions, WriteOptions } from './interface.js';

/** A change is dated after all that this replica has seen, unless that is further ahead of the clock than this. */
const MAX_CATCH_UP_MS = 60_000;

export class Author {
  #last = '';
  /** Each change to a record or protocol builds on the one before, so they take turns. */
  readonly #turns = new Map<string, Promise<unknown>>();

  constructor(
    private readonly tenant: Tenant,
    private readonly signer: Signer,
  ) {}

  configure(definition: ProtocolDefinition, authority?: Authority): Promise<void> {
    if (typeof definition?.protocol !== 'string' || !definition.types) {
      throw new ReplicaError('SchemaValidatorFailure', 'A definition needs "protocol" and "types".', { status: 400 });
    }
    const protocol = normalizeUrl(definition.protocol);
    return this.inTurn(protocol, async () => {
      const [newest, current] = await this.tenant.see(
        (facts) => [newestKey({ protocol }, facts), new ViewAt(facts, END).version(protocol)] as const,
      );
      const message = await buildConfigure({ definition, ...this.#signing(authority, newest) });
      if (current && cidOf(current.descriptor.definition) === cidOf(message.descriptor.definition)) return;
      await this.#submit({ message });
    });
  }

  async write(options: WriteOptions): Promise<Held> {
    const signing = this.#signing(options);
    const type = await this.#typeAt(options);
    const content = await contentOf(options.data, this.tenant.blobs);
    try {
      const { dataCid, dataSize, data } = content;
      const formats = type?.dataFormats ?? [];
      const dataFormat = options.dataFormat ?? (formats.length === 1 ? formats[0] : undefined) ?? content.dataFormat;
      const described = {
        dataCid,
        dataSize,
        dataFormat,
        schema: options.schema ?? type?.schema,
        tags: options.tags ?? undefined,
      };
      return await this.#submit({ message: await buildWrite({ ...options, ...described, ...signing }), data });
    } finally {
      await content.release?.();
    }
  }

  update(recordId: string, options: UpdateOptions): Promise<Held> {
    return this.inTurn(recordId, async () => {
      const content = options.data === undefined ? undefined : await contentOf(options.data, this.tenant.blobs);
      try {
        const { previous, newest } = await this.#current(recordId);
        const { dataCid, dataSize, data } = content ?? {};
        const message = await buildUpdate(previous, {
          ...options,
          dataCid,
          dataSize,
          ...this.#signing(options, newest),
        });
        return await this.#submit({ message, data });
      } finally {
        await content?.release?.();
      }
    });
  }

  delete(recordId: string, options: Authority & { prune?: boolean } = {}): Promise<void> {
    return this.inTurn(recordId, async () => {
      const newest = await this.tenant.see((facts) => newestKey({ recordId }, facts));
      // The tenant's delete needs no date after the newest write, which may lie in the far future.
      const after = this.signer.keyId.startsWith(`${this.tenant.did}#`) ? undefined : newest;
      await this.#submit({
        message: await buildDelete({ recordId, prune: options.prune, ...this.#signing(options, after) }),
      });
    });
  }

  async grant({ expires, ...terms }: GrantOptions & { description?: string }): Promise<Held> {
    return this.#submit(await buildGrant({ ...terms, dateExpires: timestampOfDate(expires), ...this.#signing() }));
  }

  async revoke(grantId: string): Promise<void> {
    const { previous: grant } = await this.#current(grantId);
    await this.#submit(await buildRevocation({ grant, ...this.#signing() }));
  }

  async vouch(keyId: string, { until, publicKeyJwk }: { until?: Date; publicKeyJwk?: object } = {}): Promise<void> {
    this.mustBeTenant('vouch for a key');
    const given = publicKeyJwk && publicKeyFromJwk(publicKeyJwk as Jwk);
    const keys = publicKeyJwk ? (given ? [encodeMultikey(given)] : []) : await keysSeen(this.tenant.rows, keyId);
    if (keys.length === 0) {
      throw new ReplicaError(
        'KeyNotKnown',
        `This replica has seen no key as ${quote(keyId)}; pass a valid publicKeyJwk.`,
      );
    }
    const end = until ? timestampOfDate(until) : this.#signing().timestamp;
    for (const key of keys)
      await this.write({ schema: RETIRED_KEY_SCHEMA, tags: { keyId, key, until: end }, data: '' });
  }

  mustBeTenant(action: string): void {
    if (this.signer.keyId.startsWith(`${this.tenant.did}#`)) return;
    throw new ReplicaError('NotTheTenant', `Only the tenant can ${action}.`, { status: 401 });
  }

  async #current(recordId: string): Promise<{ previous: WriteJson; newest: string | undefined }> {
    const [write, newest] = await this.tenant.see((facts) => {
      const id = liveWrite(facts.record(recordId));
      return [id === undefined ? undefined : facts.message(id), newestKey({ recordId }, facts)] as const;
    });
    if (write?.type === 'RecordsWrite') return { previous: write.json, newest };
    throw new ReplicaError('RecordNotFound', `There is no record ${quote(recordId)}.`, { status: 404 });
  }

  async #typeAt({ protocol, protocolPath = '' }: WriteOptions): Promise<ProtocolType | undefined> {
    if (protocol === undefined) return undefined;
    const version = await this.tenant.see((facts) => new ViewAt(facts, END).version(normalizeUrl(protocol)));
    return own(version?.descriptor.definition.types, protocolPath.slice(protocolPath.lastIndexOf('/') + 1));
  }

  /** `after` is the key of a message that this one must be newer than, however the clocks stand. */
  #signing({ role, grantId, delegatedGrant }: Authority = {}, after?: string): Signing {
    const nowMs = this.tenant.services.clock.now();
    const seen = timeOf(this.tenant.header.frontier);
    const floors = [this.#last, seen <= timestampOf(nowMs + MAX_CATCH_UP_MS) ? seen : ''];
    const latest = (times: string[]): string => times.sort().at(-1) ?? '';
    this.#last = latest([timestampOf(nowMs), ...floors.filter(Boolean).map(nextTimestamp)]);
    const timestamp = after === undefined ? this.#last : latest([this.#last, nextTimestamp(timeOf(after))]);
    return { signer: this.signer, timestamp, role, grantId, delegatedGrant };
  }

  async #submit(item: Incoming): Promise<Held> {
    const { refusal, held } = await this.tenant.submit(item);
    if (refusal)
      throw new ReplicaError(refusal.code, refusal.cause, {
        status: refusal.status,
        transient: refusal.status === 503,
      });
    return required(held, 'an accepted message');
  }

  inTurn<T>(key: string, change: () => Promise<T>): Promise<T> {
    const result = (this.#turns.get(key) ?? Promise.resolve()).then(change);
    const turn = result.catch(() => undefined).finally(() => this.#turns.get(key) === turn && this.#turns.delete(key));
    this.#turns.set(key, turn);
    return result;
  }
}

function timestampOfDate(date: Date): string {
  const year = date instanceof Date ? date.getUTCFullYear() : NaN;
  if (year >= 0 && year <= 9999) return timestampOf(date.getTime());
  throw new ReplicaError('TimestampInvalid', 'Expected a valid Date in the years 0 to 9999.', { status: 400 });
}
