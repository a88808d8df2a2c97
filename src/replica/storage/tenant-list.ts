import { orUndefined } from '../../base/error.js';
import type { Store } from '../../store/port.js';
import { pagesUnder } from '../../store/table.js';
import { type Header, HEADER } from './header.js';
import { Table, TENANT_LIST, tenantPrefix } from './layout.js';

export interface Listed {
  readonly did: string;
  /** Absent if it cannot be read. */
  readonly header: Header | undefined;
}

/** Adds the headers to a page of the tenant list, without opening a tenant. */
export async function withHeaders(store: Store, page: readonly [key: string, did: string][]): Promise<Listed[]> {
  const rows = await store.get(page.map(([, did]) => tenantPrefix(did) + Table.header));
  return page.map(([, did], at) => ({ did, header: orUndefined(() => HEADER.decode(rows[at] ?? '')) }));
}

export async function* listedTenants(store: Store): AsyncGenerator<Listed> {
  for await (const page of pagesUnder(store, TENANT_LIST)) yield* await withHeaders(store, page);
}

/** Whether it has never held or refused a message. A link that failed leaves such a tenant behind. */
export const isBlank = ({ header }: Listed): boolean => header?.nextId === 1 && header.refused === 0;
