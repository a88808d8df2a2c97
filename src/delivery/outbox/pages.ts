/** Reads an owner's log for what has to be delivered. */
import type { ProtocolDefinition } from '../../message/json.js';
import { liveVersions, recordPages, type Rows, type StoredMessage, type Tenant } from '../../replica/index.js';
import { KEY_DELIVERY_PROTOCOLS } from '../../rules/protocol.js';
import { borrowedPaths, policyOf } from '../protocol/readers.js';

const PAGE_ENTRIES = 200;

export interface Page {
  /** The position at which it ends. */
  readonly to: number;
  /** The messages that were written here, and so are pushed from here. */
  readonly fresh: readonly StoredMessage[];
  readonly hasOthers: boolean;
  /** The other changes: what came by sync, repair or import, and what was withdrawn. They get a notice. */
  readonly others: () => AsyncIterable<readonly StoredMessage[]> | Iterable<readonly StoredMessage[]>;
}

/** The tenant's own protocols that have a path with `$delivery`. */
export async function deliveredProtocols(rows: Rows): Promise<ProtocolDefinition[]> {
  const protocols: ProtocolDefinition[] = [];
  for await (const { message } of liveVersions(rows)) {
    if (message.type !== 'ProtocolsConfigure') continue;
    if (policyOf(message.descriptor.definition).delivers) protocols.push(message.descriptor.definition);
  }
  return protocols;
}

export async function pageAfter({ log, rows, header }: Tenant, from: number, pushes: boolean): Promise<Page> {
  const own = await deliveredProtocols(rows);
  const named = [...own, ...own.flatMap(borrowedPaths)].map(({ protocol }) => protocol);
  const protocols = [...new Set([...named, ...KEY_DELIVERY_PROTOCOLS])];
  if (from < header.trimmed) {
    const filters = protocols.map((protocol) => ({ protocol }));
    return { to: header.trimmed, fresh: [], hasOthers: true, others: () => recordPages(rows, filters) };
  }

  const entries = await log.read(from, PAGE_ENTRIES);
  // Skips 'unpublish' events, since the write that unpublishes has an entry of its own.
  const near = entries.filter(
    ({ protocol = '', fresh, event }) => (fresh || (event && event !== 'unpublish')) && protocols.includes(protocol),
  );
  const storedMessages = await rows.messages(near.map(({ id }) => id));
  const page = { fresh: [] as StoredMessage[], others: [] as StoredMessage[] };
  for (const [at, stored] of storedMessages.entries()) {
    if (stored && stored.state.owner === undefined) page[pushes && near[at]?.fresh ? 'fresh' : 'others'].push(stored);
  }
  const { fresh, others } = page;
  return { to: from + entries.length, fresh, hasOthers: others.length > 0, others: () => [others] };
}
