import { callOut } from '../base/emitter.js';
import { quote, ReplicaError } from '../base/error.js';
import { isObject } from '../base/json.js';
import { sessionWithAnyServer } from '../bridge/detect.js';
import { Sender } from '../delivery/sending.js';
import { didOf, parsePortableDid, signerFor } from '../identity/identity.js';
import type { Signer } from '../identity/types.js';
import { linkIdOf, type LinkRecord, linkRecordsOf } from '../link/ledger.js';
import { LinkDriver, type LinkOptions } from '../link/link.js';
import { checkDescriptor } from '../message/descriptor.js';
import type { RecordsFilter } from '../message/json.js';
import { plain } from '../message/sign.js';
import { timestampOf } from '../message/timestamp.js';
import { normalizeUrl } from '../message/url.js';
import { endpointOf } from '../net/endpoint.js';
import { createNetwork } from '../net/network.js';
import type { Network } from '../net/port.js';
import { explainAttic } from '../replica/explain.js';
import type { Host } from '../replica/host.js';
import { queryRecords } from '../replica/query.js';
import { recordEvents } from '../replica/query-events.js';
import type { Tenant } from '../replica/tenant.js';
import { canonicalScope } from '../rules/scope.js';
import { Author } from './author.js';
import { Delegator, ownEndpoints } from './delegation.js';
import { type DelegationOptions, delegationsIn } from './delegation-list.js';
import { accept } from './consents.js';
import { Contexts } from './contexts.js';
import { openHost } from './host.js';
import type { QueryOptions, RecordChange, Replica, ReplicaOptions, SyncOptions } from './interface.js';
import { ProviderLinks } from './link-set.js';
import { recordOf } from './record.js';
import { explainWithLinks, statusOf } from './status.js';

const DEFAULT_PAGE_RECORDS = 1_000;
const LOG_PAGE_ENTRIES = 500;

export async function openReplica(options: ReplicaOptions): Promise<Replica> {
  const signer = signerOf(options.identity);
  const host = await openHost(options);
  try {
    return await replicaOn(host, { ...options, signer, ...networksFor(options) });
  } catch (error) {
    await host.close();
    throw error;
  }
}

/** `network` is for the URLs that the app gives, and `guardedNetwork` for those that a document or a grant names. */
export const networksFor = ({
  allowPrivate,
}: {
  allowPrivate?: boolean;
}): { network: Network; guardedNetwork: Network } & Pick<LinkOptions, 'newSession'> => ({
  // A real network has other servers in it than ours.
  newSession: sessionWithAnyServer,
  network: createNetwork(),
  guardedNetwork: createNetwork({ guarded: !allowPrivate }),
});

export function signerOf(identity: unknown): Signer {
  const isSigner = isObject(identity) && typeof identity.sign === 'function' && typeof identity.keyId === 'string';
  return isSigner ? (identity as unknown as Signer) : signerFor(parsePortableDid(identity));
}

/** Closing the replica closes the host. */
export async function replicaOn(
  host: Host,
  options: Pick<ReplicaOptions, 'tenant' | 'addTenant'> & {
    signer: Signer;
    network: Network;
    guardedNetwork?: Network;
    newSession?: LinkOptions['newSession'];
  },
): Promise<Replica> {
  const { signer, network, guardedNetwork = network, newSession } = options;
  const tenant = await host.tenant(options.tenant ?? didOf(signer.keyId));
  if (!options.addTenant) await refuseOthersFolder(host, tenant);
  const sender = new Sender(tenant, guardedNetwork);
  await sender.resume();
  const author = new Author(tenant, signer, sender);
  const links = new Map<string, LinkDriver>();
  const running = new Set<Promise<unknown>>();
  const closed = new AbortController();
  let closing: Promise<void> | undefined;

  /** `close` waits for calls that are under way, and refuses later ones. */
  const whileOpen =
    <Args extends unknown[], Result>(call: (...args: Args) => Promise<Result>) =>
    async (...args: Args): Promise<Result> => {
      closed.signal.throwIfAborted();
      const result = call(...args);
      running.add(result);
      return result.finally(() => running.delete(result));
    };

  const linkRecords = async (): Promise<LinkRecord[]> => {
    const stored = (await linkRecordsOf(tenant)).filter(
      (link) => !links.has(linkIdOf(link.remoteEndpoint, link.scope)),
    );
    return [...[...links.values()].map((link) => link.status), ...stored];
  };

  const query: Replica['query'] = async (filter = {}, page = {}) => {
    const { limit = DEFAULT_PAGE_RECORDS, dateSort, cursor: from } = page;
    const { records, cursor } = await queryRecords(tenant.rows, {
      filters: [checked(filter, page)],
      limit,
      dateSort,
      cursor: from,
    });
    return { records: records.map((held) => recordOf(tenant, held)), cursor };
  };

  const linkTo = (url: string, network: Network, { scope: given = {}, grants }: SyncOptions = {}): LinkDriver => {
    closed.signal.throwIfAborted();
    const scope = canonicalScope(plain(given));
    const id = linkIdOf(endpointOf(url), scope);
    const grantIds = grants?.length ? [...new Set(grants)].sort() : undefined;
    const earlier = links.get(id);
    if (earlier && !earlier.isClosing) {
      if (grants) earlier.useGrants(grantIds);
      return earlier;
    }
    const forget = (): void => void (links.get(id) === link && links.delete(id));
    const link = new LinkDriver({
      tenant,
      network,
      url,
      scope,
      signer,
      grantIds,
      newSession,
      after: earlier?.close(),
      closed: forget,
    });
    links.set(id, link);
    return link;
  };

  const contexts = new Contexts(tenant, author, { signer, network, guardedNetwork, signal: closed.signal });
  const delegator = (options?: DelegationOptions): Delegator =>
    new Delegator({ tenant, author, signer, network, guardedNetwork, signal: closed.signal }, options);

  return {
    tenant: tenant.did,
    configureProtocol: whileOpen((definition, authority) => author.configure(definition, authority)),
    write: whileOpen(async (fields) => recordOf(tenant, await author.write(fields))),
    update: whileOpen(async (recordId, fields) => recordOf(tenant, await author.update(recordId, fields))),
    delete: whileOpen((recordId, fields) => author.delete(recordId, fields)),
    sent: whileOpen((id, { signal = closed.signal, retry = true } = {}) =>
      sender.verdictOn(String(id), AbortSignal.any([signal, closed.signal]), retry),
    ),
    accept: whileOpen(async (terms) => void (await accept(tenant, author, terms))),
    leave: whileOpen((terms) => contexts.leave(terms)),
    invitations: whileOpen(() => contexts.invitations()),
    decline: whileOpen((context) => contexts.decline(context)),
    follow: whileOpen((context) => contexts.follow(context)),
    unfollow: whileOpen((context) => contexts.unfollow(context)),
    pull: whileOpen((context) => contexts.pull(context)),
    grant: whileOpen(async (terms) => recordOf(tenant, await author.grant(terms))),
    revoke: whileOpen(async (grantId) => void (await author.revoke(grantId))),
    vouchForKey: whileOpen((keyId, fields) => author.vouch(keyId, fields)),
    read: whileOpen(async (recordId) => (await query({ recordId: recordId ?? '' })).records[0]),
    query: whileOpen(query),
    explain: whileOpen(async (id) => explainWithLinks(tenant, id, await linkRecords())),
    attic: () => explainAttic(tenant),
    status: whileOpen(async () => ({ ...(await statusOf(tenant)), links: await linkRecords() })),

    subscribe(filter, listener) {
      closed.signal.throwIfAborted();
      const ended = new AbortController();
      const signal = AbortSignal.any([ended.signal, closed.signal]);
      // Only a store that cannot be read ends it otherwise, and that must not pass in silence.
      void follow(tenant, checked(filter), listener, signal).catch((error: unknown) => {
        if (!signal.aborted) throw error;
      });
      return () => ended.abort();
    },

    sync: (url, options) => linkTo(url, network, options),
    syncAll: whileOpen(async (options) => {
      const endpoints = await ownEndpoints(tenant);
      const set = new ProviderLinks(tenant, (url) => linkTo(url, guardedNetwork, options), endpoints);
      closed.signal.addEventListener('abort', () => void set.close());
      return set;
    }),
    registerSyncDelegation: whileOpen((options) => delegator(options).register()),
    renewSyncDelegation: whileOpen((options) => delegator(options).renew()),
    revokeSyncDelegation: whileOpen((options) => delegator(options).revoke()),
    syncDelegations: whileOpen(() => delegationsIn(tenant)),

    close: () =>
      (closing ??= (async () => {
        closed.abort(new ReplicaError('ReplicaClosed', 'The replica is closed.'));
        await Promise.allSettled([...running, ...[...links.values()].map((link) => link.close())]);
        await host.close();
      })()),
  };
}

async function refuseOthersFolder(host: Host, tenant: Tenant): Promise<void> {
  // A tenant that holds only void messages has no claim to the place.
  if (tenant.header.served > 0) return;
  for await (const other of host.tenants()) {
    if (!(await host.tenant(other)).header.served) continue;
    const cause = `This location holds the data of ${quote(other)}, not of ${quote(tenant.did)}: check the identity.`;
    throw new ReplicaError('WrongIdentity', cause);
  }
}

/** Refuses what a RecordsQuery would, so that a misspelt field does not match everything. */
function checked(given: RecordsFilter, { dateSort, limit, cursor }: QueryOptions = {}): RecordsFilter {
  const normal = (url: unknown): unknown => (typeof url === 'string' ? normalizeUrl(url) : url);
  const filter = plain({ ...given, protocol: normal(given.protocol), schema: normal(given.schema) }) as RecordsFilter;
  const shaped = {
    filter: Object.keys(filter).length > 0 ? filter : { recordId: '-' },
    dateSort,
    pagination: { limit, cursor },
  };
  checkDescriptor(plain({ interface: 'Records', method: 'Query', messageTimestamp: timestampOf(0), ...shaped }), true);
  return filter;
}

async function follow(
  tenant: Tenant,
  filter: RecordsFilter,
  listener: (change: RecordChange) => void,
  signal: AbortSignal,
): Promise<never> {
  for (let { position } = tenant.log; ;) {
    await tenant.log.grownPast(position, signal);
    const entries = await tenant.log.read(position, LOG_PAGE_ENTRIES);
    for await (const { type, held } of recordEvents(tenant.rows, entries, [filter])) {
      signal.throwIfAborted();
      if (held.message.type === 'ProtocolsConfigure') continue;
      const { recordId } = held.message;
      callOut(
        listener,
        type === 'write' || type === 'return' ? { type, recordId, record: recordOf(tenant, held) } : { type, recordId },
      );
    }
    position += entries.length;
  }
}
