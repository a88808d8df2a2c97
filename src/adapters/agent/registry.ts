/** The identities to sync. Each change is made in the previous engine too, so that the switch works both ways. */
import { optionInvalid, quote, ReplicaError } from '../../base/error.js';
import { isObject, parseObject } from '../../base/json.js';
import { methodOf } from '../../identity/did.js';
import type { Host } from '../../replica/index.js';
import { ExtensionTable } from '../../store/table.js';
import { Extension } from '../../store/tables.js';
import { type IdentityOptions, type PreviousEngine, rowsOf } from './web5.js';

const IDENTITY = new ExtensionTable<Row>(Extension.agentIdentity);

interface Row {
  readonly options: IdentityOptions;
  /** Whether the previous engine has listed it. If that no longer does, it was unregistered there. */
  readonly isShared: boolean;
}

export type Registrations = Pick<PreviousEngine, 'registerIdentity' | 'updateIdentityOptions' | 'unregisterIdentity'>;

export class Registry implements Registrations {
  readonly identities = new Map<string, IdentityOptions>();

  private constructor(
    private readonly tenants: Host,
    private readonly previous: PreviousEngine | undefined,
  ) {}

  static async open(tenants: Host, previous: PreviousEngine | undefined): Promise<Registry> {
    const registry = new Registry(tenants, previous);
    const ours = new Map<string, Row>();
    for await (const did of tenants.tenants({ blankToo: true })) {
      const row = await IDENTITY.get((await tenants.tenant(did)).rows);
      if (row) ours.set(did, row);
    }
    for await (const [did, row] of previous ? rowsOf(previous, 'registeredIdentities') : []) {
      // As the previous engine does, an unreadable row is taken to mean everything.
      const options = { protocols: [], ...parseObject(row) };
      if (JSON.stringify(ours.get(did)) !== JSON.stringify({ options, isShared: true }))
        await registry.#save(did, options);
      registry.identities.set(did, options);
      ours.delete(did);
    }
    for (const [did, { options, isShared }] of ours) {
      if (!previous) registry.identities.set(did, options);
      else if (isShared) await tenants.erase(did);
      else await registry.registerIdentity({ did, options });
    }
    return registry;
  }

  async registerIdentity(identity: { did: string; options?: IdentityOptions }): Promise<void> {
    const { did, options = { protocols: [] } } = identity;
    check(did, options);
    if (this.identities.has(did)) {
      throw new ReplicaError('IdentityRegistered', `Identity with DID ${did} is already registered.`);
    }
    await this.previous?.registerIdentity({ did, options });
    await this.#save(did, options);
  }

  async updateIdentityOptions({ did, options }: { did: string; options: IdentityOptions }): Promise<void> {
    this.#require(did);
    check(did, options);
    await this.previous?.updateIdentityOptions({ did, options });
    await this.#save(did, options);
  }

  /** Stops syncing an identity, and erases our copy of its tenant. The agent's DWN is left as it is. */
  async unregisterIdentity(did: string): Promise<void> {
    this.#require(did);
    await this.previous?.unregisterIdentity(did);
    await this.tenants.erase(did);
    this.identities.delete(did);
  }

  #require(did: string): void {
    if (this.identities.has(did)) return;
    throw new ReplicaError(
      'IdentityNotRegistered',
      `Identity with DID ${quote(String(did)).slice(1, -1)} is not registered.`,
    );
  }

  async #save(did: string, options: IdentityOptions): Promise<void> {
    const row: Row = { options, isShared: this.previous !== undefined };
    await (await this.tenants.tenant(did)).commit([], { rows: [IDENTITY.row('', row)] });
    this.identities.set(did, structuredClone(options));
  }
}

function check(did: unknown, options: unknown): void {
  const isDid = (value: unknown): boolean => typeof value === 'string' && methodOf(value) !== undefined;
  const { protocols, delegateDid = did } = isObject(options) ? options : ({} as never);
  if (!isDid(did) || !isDid(delegateDid)) {
    throw optionInvalid(`${quote(String(isDid(did) ? delegateDid : did))} is not a DID.`);
  }
  if (!Array.isArray(protocols) || !protocols.every((each) => typeof each === 'string' && each !== '')) {
    throw optionInvalid('"protocols" must be a list of URIs. An empty one means everything.');
  }
}
