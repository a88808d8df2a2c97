import { ReplicaError } from '../base/error.js';
import { Tasks } from '../base/tasks.js';
import { ScopeView } from '../closure/scope-view.js';
import type { ProgressToken } from '../message/json.js';
import type { Network } from '../net/port.js';
import { tagOf } from '../replica/storage/layout.js';
import type { Tenant } from '../replica/tenant.js';
import type { Line, SizeLimits } from '../wire/client/channel.js';
import { HttpChannel } from '../wire/client/http-channel.js';
import { type Credentials, Remote } from '../wire/client/remote.js';
import type { Roots } from '../wire/client/replies.js';
import { SocketChannel } from '../wire/client/socket-channel.js';
import { type Applied, Traffic } from '../wire/client/traffic.js';
import { Arrivals } from './stream/arrivals.js';
import { compare, type Outcome, type Streams } from './repair/compare.js';
import type { Context } from './context.js';
import type { Delegate } from './delegate.js';
import type { Ledger } from './ledger.js';
import { overtake } from './repair/verify-under-load.js';
import { Pull, type UnclosedStart } from './stream/pull.js';
import { Push } from './stream/push.js';
import { repair } from './repair/repair.js';
import type { Report } from './report.js';
import { Transfers } from './stream/transfers.js';

export interface SessionParts {
  readonly tenant: Tenant;
  readonly network: Network;
  readonly delegate: Delegate | undefined;
  readonly credentials: Credentials;
  readonly ledger: Ledger;
  readonly report: Report;
  readonly sizes: SizeLimits;
  /** Another link to the same remote may have brought part of this scope already. */
  readonly hasSibling: boolean;
  readonly tell: Context['tell'];
  readonly applied: (event: Applied) => void;
  connected(): void;
  /** Ends the session, and starts another at once. */
  redial(): void;
  /** Called once, unless the session is closed first. */
  failed(error: unknown): void;
}

/** With this much on both sides, digests find what is missing faster than both logs can be replayed. */
const REPAIR_FIRST_MESSAGES = 1_000;
/** A provider's checkpoint falls behind while the remote's own link does the work. Past this, digests skip the replay. */
const MAX_DELEGATE_REPLAY_ENTRIES = 100;
const VIA_CHARS = 8;

/** What a log calls the remote at this endpoint, or the provider with this DID. */
export const nameFor = (remote: string): string => tagOf(remote).slice(0, VIA_CHARS);

/** One connection with its two streams, or one poll over HTTP. */
export class Session {
  readonly traffic: Traffic;
  readonly #parts: SessionParts;
  readonly #stop = new AbortController();
  readonly #tasks = new Tasks((error) => this.#fail(error));
  #socket: Line | undefined;
  #context: Context | undefined;
  #arrivals: Arrivals | undefined;
  #streams: Streams | undefined;
  /** The remote's roots as of connecting, and where our log ended then. They save each later step a round trip. */
  #opening: { readonly roots: Promise<Roots>; readonly position: number } | undefined;

  constructor(parts: SessionParts) {
    this.#parts = parts;
    this.traffic = new Traffic(parts.tenant.services.clock, parts.applied);
  }

  /** Runs a step of the session. `done` hears of it only if the session is still open. */
  run<T>(task: () => Promise<T>, done?: (result: T) => void): void {
    this.#tasks.add(task().then((result) => this.#stop.signal.aborted || done?.(result)));
  }

  /** Connects, and resolves once both streams have brought over what was in the logs. */
  async catchUp(hasGap: boolean): Promise<void> {
    const { tenant, ledger, delegate } = this.#parts;
    const { signal } = this.#stop;
    const socket = (this.#socket = await this.#connect());
    if (signal.aborted) socket.close(CLOSED);
    const remote = this.#remoteOver(socket);
    const subscribe = (from = ledger.record.pull.contiguousAppliedToken): Arrivals =>
      (this.#arrivals = new Arrivals({ tenant, remote, signal }, socket, from));

    const mustRepair = hasGap || (await ledger.isOvertaken());
    // A device that goes on from its checkpoint subscribes before it has heard what its grants cover.
    const resumed = !mustRepair && !delegate && ledger.record.pull.contiguousAppliedToken ? subscribe() : undefined;
    const context = await this.#open(remote);
    this.#parts.connected();
    const repairsFirst = mustRepair || (await this.#isRepairQuicker(context));
    const start = repairsFirst ? await this.#restartFromDigests(context) : {};

    const pull = new Pull(context, resumed ?? subscribe(start.pull?.from), start.pull);
    const streams = (this.#streams = { pull, push: new Push(context, start.push) });
    this.run(() => streams.pull.run());
    this.run(() => streams.push.run((error) => this.#fail(error)));
    this.#openingRoots(remote).catch(() => undefined);
    await Promise.all([streams.pull.caughtUp(), streams.push.drained()]);
  }

  /** Someone has called `synced()`, whom no answer to an earlier question will do. */
  asked(): void {
    this.#opening = undefined;
  }

  /** `mayOvertake`: someone waits, and a lull is not to be expected. */
  async check(how: 'compare' | 'repair', mayOvertake: boolean): Promise<Outcome> {
    const context = this.#context ?? (await this.#open(this.#remoteOver(undefined)));
    const { ledger, tenant } = context;
    const [{ unsettled }, { position }] = [ledger.record, tenant.log];
    const opening = this.#opening;
    this.#opening = undefined;
    const isCurrent = opening?.position === position && !this.#streams?.pull.isBlocked;
    const known = isCurrent ? await opening.roots : undefined;
    const outcome = await (how === 'compare' ? compare : repair)(context, this.#streams, known);
    if (outcome.verdict === 'busy' && mayOvertake && this.#streams) return overtake(context, this.#streams);
    if (outcome.verdict !== 'match') return outcome;
    // A message that was both written and pushed meanwhile may have come after the digests were read.
    const coversAll = position === tenant.log.position || unsettled === ledger.record.unsettled;
    if (coversAll && ledger.record.unsettled) ledger.update({ unsettled: undefined });
    await ledger.saveIfFirstMatch(outcome.root);
    return outcome;
  }

  get closureFailures(): Pull['failures'] {
    return this.#streams ? [...this.#streams.pull.failures, ...this.#streams.push.failures] : [];
  }

  /** Resolves once nothing of the session runs any more. */
  async close(): Promise<void> {
    this.#stop.abort(CLOSED);
    this.#socket?.close(CLOSED);
    await this.#tasks.idle();
    await this.#arrivals?.drop();
    await this.#context?.transfers.stopped();
  }

  /** Aborts when the session fails or is closed. */
  protected get signal(): AbortSignal {
    return this.#stop.signal;
  }

  #fail(error: unknown): void {
    if (this.#stop.signal.aborted) return;
    this.#stop.abort(error);
    this.#parts.failed(error);
  }

  async #connect(): Promise<Line> {
    const { tenant, network, ledger, delegate, sizes } = this.#parts;
    const { signal } = this.#stop;
    const closed = (error: ReplicaError): void => this.#fail(error);
    if (delegate) return delegate.share(closed);
    const connection = await network.connect(ledger.record.remoteEndpoint, { signal });
    return new SocketChannel(connection, tenant.services.clock, sizes, closed);
  }

  #remoteOver(socket: Line | undefined): Remote {
    const { network, credentials, ledger, sizes } = this.#parts;
    const { signal } = this.#stop;
    const http = new HttpChannel(network, ledger.record.remoteEndpoint, signal);
    return new Remote(credentials, { socket, http, sizes, signal, traffic: this.traffic });
  }

  async #open(remote: Remote): Promise<Context> {
    const { tenant, credentials, ledger, report, tell, delegate } = this.#parts;
    const { signal } = this.#stop;
    const { remoteEndpoint, scope } = ledger.record;
    const via = delegate?.remoteName() ?? nameFor(remoteEndpoint);
    // Only the remote knows for sure which protocols our grants cover. A global link has all of them, or none.
    const isLimited = delegate ?? (credentials.grantIds && scope.kind !== 'global');
    const roots = isLimited ? await this.#openingRoots(remote) : undefined;
    const transfers = new Transfers({ tenant, remote, report, via, signal, fail: (error) => this.#fail(error) });
    const view = new ScopeView(tenant, scope, roots?.readable);
    return (this.#context = { tenant, view, remote, ledger, report, transfers, via, signal, tell });
  }

  #openingRoots(remote: Remote): Promise<Roots> {
    return (this.#opening ??= { position: this.#parts.tenant.log.position, roots: remote.roots() }).roots;
  }

  async #isRepairQuicker({ view, remote, ledger, tenant }: Context): Promise<boolean> {
    const { pull, push } = ledger.record;
    if (this.#parts.delegate && pull.contiguousAppliedToken) {
      const { head } = await this.#openingRoots(remote);
      const behind = Number(head?.position) - Number(pull.contiguousAppliedToken.position);
      // A sealed position does not say how far behind it is.
      if (view.readable !== undefined || behind > MAX_DELEGATE_REPLAY_ENTRIES) return true;
    }
    if (pull.contiguousAppliedToken ?? (view.isGlobal && push.contiguousAppliedToken)) return false;
    // The log of a large tenant is mostly about other things.
    if (view.scope.kind === 'subset') return true;
    const enough = this.#parts.hasSibling ? 1 : REPAIR_FIRST_MESSAGES;
    if (tenant.header.served < enough) return false;
    const ours = await (await view.digests()).root.subtree('');
    return ours.count >= enough && (await this.#openingRoots(remote)).count >= enough;
  }

  /**
   * Repairs, and then puts both checkpoints where the logs ended before the repair began. What is left over is listed
   * as refused, and each later comparison finds it again. What may lack a dependency leaves no checkpoint.
   */
  async #restartFromDigests(context: Context): Promise<{ pull?: UnclosedStart; push?: ProgressToken }> {
    const { tenant, remote, ledger, signal } = context;
    const ours = await tenant.log.tokenAt(tenant.log.position);
    const roots = await this.#openingRoots(remote);
    const theirs = roots.head;
    this.#opening = undefined;
    const outcome = await repair(context, undefined, roots);
    const isClosed =
      context.view.isGlobal || outcome.verdict === 'match' || (outcome.verdict === 'stuck' && outcome.isClosed);
    signal.throwIfAborted();
    const at = (token: typeof ours): object => ({
      receivedToken: token,
      ...(isClosed && { contiguousAppliedToken: token }),
    });
    ledger.update({ pull: at(theirs), push: at(ours) });
    await ledger.save();
    const failures = 'failures' in outcome ? outcome.failures : [];
    return isClosed ? {} : { pull: theirs && { from: theirs, failures }, push: ours };
  }
}

const CLOSED = new ReplicaError('Disconnected', 'The link closed the connection.', { transient: true });
