/** Calls the providers of a context's owner, who may have several. */
import { expected, ReplicaError } from '../../base/error.js';
import type { Tenant } from '../../replica/index.js';
import type { Peers } from '../peers.js';
import type { SharedContext } from '../protocol/protocol.js';
import type { Comparison, Puller } from './pull.js';

export async function providersOf(peers: Peers, did: string, refresh = false): Promise<readonly string[]> {
  const endpoints = await peers.endpointsOf(did, { refresh });
  if (!endpoints) throw new ReplicaError('DidUnresolved', `${did} cannot be resolved right now.`, { transient: true });
  if (endpoints.length > 0) return endpoints;
  throw new ReplicaError('NoEndpoints', `The DID document of ${did} names no provider.`);
}

/** Runs the task at each provider, and returns the successes. If there are none, it throws the first error. */
export async function withEachProvider<T>(
  peers: Peers,
  did: string,
  task: (endpoint: string) => Promise<T>,
): Promise<[T, ...T[]]> {
  const results: T[] = [];
  const errors: ReplicaError[] = [];
  for (const endpoint of await providersOf(peers, did)) {
    const result = await task(endpoint).catch(expected);
    if (result instanceof ReplicaError) errors.push(result);
    else results.push(result);
  }
  if (errors.length > 0) peers.refresh(did);
  if (results.length > 0) return results as [T, ...T[]];
  throw errors[0] as ReplicaError;
}

/** Compares with all of the owner's providers. Matching any one is enough, since the others may be behind. */
export async function compareWithOwner(
  { peers, puller }: { peers: Peers; puller: Puller },
  context: SharedContext,
  tenants: readonly Tenant[],
  followers: readonly string[],
): Promise<Comparison> {
  const all = await withEachProvider(peers, context.owner, (endpoint) =>
    puller.compare(endpoint, context, tenants, followers),
  );
  return {
    views: all.flatMap(({ views }) => views),
    moved: all.some(({ moved }) => moved),
    unequal: new Set([...all[0].unequal].filter((did) => all.every(({ unequal }) => unequal.has(did)))),
  };
}
