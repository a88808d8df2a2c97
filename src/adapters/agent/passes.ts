/** One-way syncs and shadow comparisons. They open no link, and speak the reference's wire to every server. */
import { ReplicaError } from '../../base/error.js';
import { serverInfoAt } from '../../bridge/info.js';
import { Mover } from '../../bridge/mover.js';
import type { DwnHost } from '../../bridge/port.js';
import { Reconciler } from '../../bridge/reconcile.js';
import { serverHost } from '../../bridge/server.js';
import { ScopeView } from '../../closure/scope-view.js';
import { type Direction, type RefusedEvent, Report } from '../../link/report.js';
import { nameFor } from '../../link/session.js';
import { showUrl } from '../../net/failures.js';
import { HOST } from '../host-link.js';
import type { ShadowReport, SyncEngineEvents } from './interface.js';
import { admitDelegate, placeOf, type Route } from './route.js';
import { planTakeover } from './takeover.js';
import type { PreviousEngine } from './web5.js';

const MAX_EXAMPLES = 100;

export interface Pass {
  readonly route: Route;
  readonly signal: AbortSignal;
  readonly disagreed: (event: SyncEngineEvents['disagreement']) => void;
}

/** Pushes or pulls with each endpoint, and returns the failures. One failure does not stop the others. */
export async function moveOneWay(pass: Pass, direction: Direction): Promise<unknown[]> {
  await admitDelegate(pass.route);
  await move(pass, HOST, 'pull');
  const results = await Promise.allSettled(pass.route.endpoints.map((endpoint) => move(pass, endpoint, direction)));
  if (direction === 'pull') await move(pass, HOST, 'push');
  return failuresIn(results);
}

/** Reports what a sync would do, writing only to our own copy. Returns the failures. */
export async function shadow(
  pass: Pass,
  previous: PreviousEngine | undefined,
  found: (report: ShadowReport) => void,
): Promise<unknown[]> {
  const { route } = pass;
  const disagreements = some(await move(pass, HOST, 'pull'));
  const look = async (endpoint: string): Promise<void> => {
    const place = placeOf(route, endpoint);
    const { lacking, disputed } = await (await reconcilerFor(pass, endpoint)).survey();
    const plan = previous && (await planTakeover({ ...route, previous, place }));
    found({
      ...place,
      at: new Date(route.tenant.services.clock.now()).toISOString(),
      wouldPull: some(lacking),
      wouldPush: some([...disputed].flatMap(([cid, direction]) => (direction === 'push' ? cid : []))),
      disagreements,
      ...(plan && { takeover: { ...place, outcome: plan.outcome, cause: plan.cause } }),
    });
  };
  return failuresIn(await Promise.allSettled(route.endpoints.map(look)));
}

export const failuresIn = (results: readonly PromiseSettledResult<unknown>[]): unknown[] =>
  results.flatMap((result): unknown[] => (result.status === 'rejected' ? [result.reason] : []));

const some = <T>(all: readonly T[]): { count: number; examples: T[] } => ({
  count: all.length,
  examples: all.slice(0, MAX_EXAMPLES),
});

async function move(pass: Pass, endpoint: string, direction: Direction): Promise<readonly RefusedEvent[]> {
  const { failure, disagreements } = await (await reconcilerFor(pass, endpoint)).run(direction);
  if (failure) throw failure;
  return disagreements;
}

async function reconcilerFor({ route, signal, disagreed }: Pass, endpoint: string): Promise<Reconciler> {
  const parts = {
    view: new ScopeView(route.tenant, route.scope),
    host: endpoint === HOST ? route.host : await serverAt(route, endpoint, signal),
    via: nameFor(endpoint),
    report: new Report({
      progress: () => undefined,
      refused: (event) => disagreed({ ...placeOf(route, endpoint), ...event }),
    }),
    signal,
  };
  return new Reconciler(parts, new Mover(parts));
}

async function serverAt(
  { tenant, network, signer, grantIds }: Route,
  url: string,
  signal: AbortSignal,
): Promise<DwnHost> {
  const info = await serverInfoAt(network, url, signal);
  if (!info) throw new ReplicaError('RemoteUnsupported', `${showUrl(url)} does not answer as a DWN server does.`);
  return serverHost({ network, url, info, signal, signer, grantIds, tenant: tenant.did, clock: tenant.services.clock });
}
