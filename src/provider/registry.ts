import { LRUCache } from 'lru-cache';
import { Emitter } from '../base/emitter.js';
import type { Host } from '../replica/host.js';
import { tagOf, TENANT_LIST, tenantPrefix } from '../replica/layout.js';
import { Rows } from '../replica/rows.js';

export type TenantState = 'active' | 'suspended' | 'removed';

/** What the operator has decided about a tenant. It outranks how the provider was started. */
export interface TenantEntry {
  readonly did: string;
  readonly state: TenantState;
}

interface Standing {
  readonly entry: TenantEntry | undefined;
  readonly hosted: boolean;
}

const ENTRIES = '!provider/tenant/';
const MAX_CACHED_TENANTS = 20_000;

/** Who is hosted here. `change` tells of each decision, whichever process took it. */
export class TenantRegistry extends Emitter<{ change: { did: string; hosted: boolean } }> {
  readonly #host: Host;
  readonly #rows: Rows;
  readonly #open: boolean;
  readonly #named: ReadonlySet<string> | undefined;
  readonly #cache = new LRUCache<string, Promise<Standing>>({ maxSize: MAX_CACHED_TENANTS, sizeCalculation: () => 1 });

  constructor(host: Host, { tenants, open = false }: { tenants?: readonly string[]; open?: boolean }) {
    super();
    this.#host = host;
    this.#rows = new Rows(host.services.store, '');
    this.#open = open;
    this.#named = tenants && new Set(tenants);
  }

  async hosts(did: string): Promise<boolean> {
    return (await this.#standing(did)).hosted;
  }

  /** Each hosted tenant once. Of an open provider's, those that it knows of. */
  async *hosted(): AsyncGenerator<string> {
    for await (const { did, state } of this.list()) if (state === 'active') yield did;
  }

  /** The entries, and then those who are hosted without one. */
  async *list(): AsyncGenerator<TenantEntry> {
    for await (const page of this.#rows.pages(ENTRIES)) yield* page.map(([, row]) => JSON.parse(row) as TenantEntry);
    yield* await this.#withoutEntry([...(this.#named ?? [])]);
    if (this.#named && !this.#open) return;
    for await (const page of this.#rows.pages(TENANT_LIST)) {
      yield* await this.#withoutEntry(page.map(([, did]) => did).filter((did) => !this.#named?.has(did)));
    }
  }

  async set(entry: TenantEntry): Promise<void> {
    const { did, state } = entry;
    await this.#host.services.store.write([[ENTRIES + tagOf(did), JSON.stringify(entry)]]);
    this.#cache.delete(did);
    this.emit('change', { did, hosted: state === 'active' });
  }

  async #withoutEntry(dids: readonly string[]): Promise<TenantEntry[]> {
    const rows = await this.#rows.get(dids.map((did) => ENTRIES + tagOf(did)));
    return dids.filter((_, at) => rows[at] === undefined).map((did) => ({ did, state: 'active' }));
  }

  #standing(did: string): Promise<Standing> {
    let standing = this.#cache.get(did);
    if (standing) return standing;
    this.#cache.set(did, (standing = this.#read(did)));
    // Only tenants are kept, so that asking for others can push none of them out for long.
    const forget = (): void => void this.#cache.delete(did);
    standing.then(({ hosted }) => hosted || forget(), forget);
    return standing;
  }

  async #read(did: string): Promise<Standing> {
    const [row, held] = await this.#rows.get([ENTRIES + tagOf(did), TENANT_LIST + tenantPrefix(did)]);
    const entry = row === undefined ? undefined : (JSON.parse(row) as TenantEntry);
    return { entry, hosted: entry ? entry.state === 'active' : this.#open || (this.#named?.has(did) ?? held === did) };
  }
}
