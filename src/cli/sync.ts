import { ReplicaError } from '../base/error.js';
import { ScopeView } from '../closure/scope-view.js';
import type { Link } from '../link/interface.js';
import { endpointOf } from '../link/link.js';
import { rootOf } from '../replica/digests.js';
import { canonicalScope, type SyncScope } from '../rules/scope.js';
import { type FolderFlags, holdFolder } from './folder.js';
import { readSigner } from './identity.js';
import { progressBar, type ProgressBar } from './progress.js';
import { replicaFor } from './replica.js';
import { aborted, count, note, type Printing, printResult, stopSignal, usageError } from './terminal.js';

export interface SyncFlags extends FolderFlags, Printing {
  readonly identity: string;
  readonly protocol?: string;
  readonly path?: string[];
  readonly context?: string[];
  readonly opaque?: boolean;
  readonly tenant?: string;
  readonly grant?: string[];
  readonly addTenant?: boolean;
  readonly live?: boolean;
}

/** `root` is set if the digests matched. */
interface Ending {
  readonly root?: string;
  readonly error?: ReplicaError;
}

/** How long a live link that is told to stop may take for one last comparison. */
const LAST_COMPARISON_MS = 2_000;

export async function sync(url: string, flags: SyncFlags): Promise<void> {
  const scope = scopeOf(flags);
  endpointOf(url);
  const signer = await readSigner(flags.identity);
  const stop = stopSignal();
  const bar = await progressBar();

  const { error, ...result } = await holdFolder(flags, 'sync', async (holder) => {
    const replica = await replicaFor(holder, signer, flags);
    const link = (holder.link = replica.sync(url, { scope, grants: flags.grant }));
    report(link, bar);
    const ending = await (flags.live ? stayLive : syncOnce)(link, stop).catch(endingOf);
    const { pulled, pushed, refused, problem, closureFailures } = link.status;
    await link.close();
    bar.hide();

    const view = new ScopeView(await holder.host.tenant(replica.tenant), scope);
    // On a full disk not even the digest can be brought up to date.
    const ownRoot = (): Promise<string | null> =>
      view.digests().then(
        ({ root: tree }) => rootOf({ tree }),
        () => null,
      );
    const root = ending.root ?? (await ownRoot());
    const inSync = ending.root !== undefined;
    return { pulled, pushed, refused, root, inSync, ...(!inSync && { problem, closureFailures }), error: ending.error };
  });

  const { pulled, pushed, refused, root, inSync } = result;
  if (!inSync) process.exitCode = 1;
  if (error && !flags.json && pulled + pushed + refused === 0) throw error;
  await printResult(flags, { ...result, error: error && { code: error.code, message: error.message } }, [
    `${inSync ? 'In sync' : 'Not in sync'}: pulled ${count(pulled, 'message')}, pushed ${pushed.toLocaleString('en-US')}, refused ${refused}.`,
    ...(root ? [`root ${root}`] : []),
  ]);
  if (error) throw error;
}

function scopeOf({ protocol, path, context, opaque }: SyncFlags): SyncScope {
  if (protocol === undefined && (path ?? context ?? opaque)) {
    throw usageError('--path, --context and --opaque need --protocol.');
  }
  return canonicalScope({ protocol, protocolPathPrefixes: path, contextIdPrefixes: context, opaque });
}

function endingOf(error: unknown): Ending {
  if (error instanceof ReplicaError) return { error };
  throw error;
}

function report(link: Link, bar: ProgressBar): void {
  link.on('refused', ({ direction, cid, code, cause }) =>
    note(`${direction === 'pull' ? 'refused' : 'the remote refused'} ${cid} (${code}): ${cause}`),
  );
  link.on('progress', ({ pulled, pushed, remaining }) => {
    const text = `pulled ${pulled.toLocaleString('en-US')}, pushed ${pushed.toLocaleString('en-US')}`;
    if (remaining > 0) bar.show(text, (pulled + pushed) / (pulled + pushed + remaining));
    else if (link.status.state !== 'live') bar.show(text);
    else bar.hide();
  });
  link.on('synced', () => bar.hide());
}

async function syncOnce(link: Link, stop: AbortSignal): Promise<Ending> {
  // A remote that was never there is most likely a wrong URL, and not worth the wait for reconnects.
  const unreached = new AbortController();
  let isReached = false;
  link.on('connected', () => (isReached = true));
  link.on('problem', (error) => {
    isReached ||= error.code === 'NotWebSocket' || error.retryAfterMs !== undefined;
    if (!isReached) unreached.abort(error);
  });
  await link.resume();
  return link.synced({ signal: AbortSignal.any([stop, unreached.signal]) });
}

async function stayLive(link: Link, stop: AbortSignal): Promise<Ending> {
  let lastLine = '';
  const tell = (line: string): void => void (line === lastLine || note((lastLine = line)));
  let lastProblem: ReplicaError | undefined;
  const paused = new Promise<void>((resolve) => {
    link.on('state', ({ to }) => (to === 'paused' ? lastProblem && resolve() : tell(`link is ${to}`)));
  });
  link.on('problem', (error) => {
    lastProblem = error;
    // If the link pauses, this is the command's error instead.
    setImmediate(() => link.status.state === 'paused' || tell(`${error.message} Trying again.`));
  });
  link.on('resubscribed', () => tell('connected again'));
  link.on('synced', ({ root }) => tell(`in sync at root ${root}`));

  await link.resume();
  await Promise.race([paused, aborted(stop)]);
  if (!stop.aborted) return { error: lastProblem };
  if (!link.status.connected) return {};
  return link.synced({ signal: AbortSignal.timeout(LAST_COMPARISON_MS) }).catch(() => ({}));
}
