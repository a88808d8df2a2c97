import { messageOf, ReplicaError } from '../base/error.js';
import type { Signer } from '../identity/types.js';
import type { Network } from '../net/port.js';
import { endpointOf } from '../net/endpoint.js';
import { ProgressGapError } from '../replica/log/log.js';
import type { Tenant } from '../replica/tenant.js';
import type { SyncScope } from '../rules/scope.js';
import { type SizeLimits, unlimitedSizes } from '../wire/client/channel.js';
import { Announcer } from './announcer.js';
import type { Outcome } from './repair/compare.js';
import type { Delegate } from './delegate.js';
import type { Link, LinkEvents, LinkStatus } from './interface.js';
import { Ledger, type LinkRecord } from './ledger.js';
import { type Effect, type LinkEvent, type Machine, step, STOPPED } from './machine.js';
import { Report } from './report.js';
import { nameAtRemotes, runningFor } from './running.js';
import { Session, type SessionParts } from './session.js';
import { Waiters } from './waiters.js';

export interface LinkOptions {
  readonly tenant: Tenant;
  readonly network: Network;
  readonly url: string;
  /** In canonical form. */
  readonly scope: SyncScope;
  readonly signer: Signer;
  readonly grantIds?: readonly string[];
  readonly delegate?: Delegate;
  /** Starts from the digests, as if neither checkpoint could be resumed from. */
  readonly repairsFirst?: boolean;
  /** For another kind of remote than one of our providers. */
  readonly newSession?: (parts: SessionParts) => Session;
  /** The other side is in this process, and `url` is only its name. */
  readonly isLocal?: boolean;
  /** The close of an earlier link with the same checkpoints. */
  readonly after?: Promise<void>;
  closed(): void;
}

/** For this many busy checks in a row, `synced()` waits for a lull. */
const PATIENT_CHECKS = 2;

const PAUSED = new ReplicaError('LinkPaused', 'The link is paused.');

/** Runs the effects of `machine.ts`, and feeds it their results. */
export class LinkDriver implements Link {
  readonly #options: LinkOptions;
  readonly #events: Announcer;
  readonly #waiters = new Waiters();
  readonly #ledger: Ledger;
  readonly #report: Report;
  readonly #via: string;
  readonly #sizes: SizeLimits;
  readonly #inbox: LinkEvent[] = [];
  /** Resolves once the ledger is read and earlier sessions have ended, so only one moves the checkpoints. */
  #ready: Promise<void>;
  readonly #loaded: Promise<void>;
  #machine: Machine;
  #session: Session | undefined;
  #cancelTimer: (() => void) | undefined;
  #error: ReplicaError = PAUSED;
  #grantIds: readonly string[] | undefined;
  #hasSibling = false;
  #isLoaded = false;
  #isConnected = false;
  #closing: Promise<void> | undefined;

  constructor(options: LinkOptions) {
    const { tenant, url, scope, delegate } = options;
    this.#options = options;
    this.#machine = { ...STOPPED, hasGap: options.repairsFirst === true };
    this.#grantIds = options.grantIds;
    this.#via = delegate?.name ?? nameAtRemotes(tenant);
    this.#sizes = delegate?.sizes ?? unlimitedSizes();
    this.#ledger = new Ledger(tenant, options.isLocal ? url : endpointOf(url), scope, delegate?.fence);
    this.#events = new Announcer(this.#ledger);
    this.#report = new Report({
      progress: (progress) => this.#events.emit('progress', progress),
      refused: (event) => this.#events.emit('refused', event),
    });
    runningFor(tenant).links.add(this);
    this.#ready = this.#loaded = this.#load();
  }

  get status(): LinkStatus {
    const inFlight = this.#session?.traffic.inFlight ?? 0;
    return { ...this.#ledger.record, ...this.#report.progress, connected: this.#isConnected, inFlight };
  }

  on<Name extends keyof LinkEvents>(name: Name, listener: (event: LinkEvents[Name]) => void): () => void {
    return this.#events.on(name, listener);
  }

  async synced(options?: { signal?: AbortSignal }): Promise<{ root: string }> {
    await this.#loaded;
    const synced = this.#waiters.add(options?.signal);
    this.#session?.asked();
    this.#dispatch({ type: 'asked' });
    return synced;
  }

  /** Stores the checkpoints now. A failure loses only their lag, and the next commit reports it. */
  save(): Promise<void> {
    return this.#ledger.save().catch(() => undefined);
  }

  async pause(): Promise<void> {
    await this.#loaded;
    this.#error = PAUSED;
    this.#ledger.update({ held: true });
    this.#dispatch({ type: 'pause' });
    await this.#ready;
    await this.#ledger.save();
  }

  async resume(): Promise<void> {
    await this.#loaded;
    if (this.#closing) return;
    this.#ledger.update({ held: undefined });
    this.#dispatch({ type: 'resume' });
    await this.#ledger.save();
  }

  /** Reconnects with these grants, unless it has them already. A link that the app has paused stays paused. */
  useGrants(grantIds: readonly string[] | undefined): void {
    if (String(grantIds) === String(this.#grantIds)) return;
    this.#grantIds = grantIds;
    void this.#loaded.then(() => {
      if (!this.#isLoaded || this.#closing || this.#ledger.record.held) return;
      const { phase, attempt } = this.#machine;
      this.#dispatch(phase === 'paused' ? { type: 'resume' } : { type: 'failed', attempt, kind: 'transient' });
    });
  }

  /** Closes a provider's link, and notes where it was in sync. */
  rest(restsAt: LinkRecord['restsAt']): Promise<void> {
    if (!this.#closing) this.#ledger.update({ restsAt });
    return this.close();
  }

  get isClosing(): boolean {
    return this.#closing !== undefined;
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  async #close(): Promise<void> {
    await this.#loaded;
    this.#error = new ReplicaError('LinkClosed', 'The link is closed.');
    this.#dispatch({ type: 'pause' });
    await this.#ready;
    await this.save();
    runningFor(this.#options.tenant).links.delete(this);
    this.#options.closed();
  }

  async #load(): Promise<void> {
    try {
      if (this.#options.after) await this.#options.after;
      ({ hasSibling: this.#hasSibling } = await this.#ledger.load());
      this.#isLoaded = true;
      if (this.#options.isLocal) this.#ledger.update({ local: true });
      if (this.#options.delegate) this.#ledger.update({ delegated: true, restsAt: undefined, held: undefined });
      if (this.#ledger.record.held) this.#ledger.update({ state: 'paused' });
      else if (!this.#closing) this.#dispatch({ type: 'resume' });
    } catch (error) {
      this.#noteFailure(error);
    }
  }

  /** A listener may call back in, so events queue up until the effects of the last one have run. */
  #dispatch(first: LinkEvent): void {
    if (this.#inbox.push(first) > 1) return;
    for (const event of this.#inbox) {
      const { state, effects } = step(this.#machine, event, this.#options.tenant.services.random());
      this.#machine = state;
      if (!this.#closing) this.#events.entered(state);
      for (const effect of effects) this.#run(effect, state.attempt);
    }
    this.#inbox.length = 0;
  }

  #run(effect: Effect, attempt: number): void {
    switch (effect.type) {
      case 'connect':
        return this.#inSession(
          attempt,
          (session) => session.catchUp(effect.repairFirst),
          () => this.#dispatch({ type: 'caughtUp', attempt }),
        );
      case 'compare':
      case 'repair':
      case 'poll': {
        const how = effect.type === 'compare' ? 'compare' : 'repair';
        const isAwaited = this.#waiters.checkStarts();
        const { last, streak } = this.#machine;
        // A provider's link rests once `synced()` resolves, so for that only equal digests will do.
        const mayOvertake = isAwaited && !this.#options.delegate && last === 'busy' && streak >= PATIENT_CHECKS;
        return this.#inSession(
          attempt,
          (session) => session.check(how, mayOvertake),
          (outcome) => this.#checked(outcome, attempt),
        );
      }
      case 'disconnect': {
        const closed = this.#session?.close();
        this.#ready = Promise.all([this.#ready, closed]).then(() => undefined);
        this.#session = undefined;
        this.#isConnected = false;
        return this.#cancelTimer?.();
      }
      case 'timer':
        this.#cancelTimer?.();
        this.#cancelTimer = this.#options.tenant.services.clock.after(effect.delayMs, () =>
          this.#dispatch({ type: 'timer', attempt }),
        );
        return;
      case 'resolve':
        return this.#waiters.resolve(this.#ledger.record.root ?? '');
      case 'reject':
      case 'rejectAll':
        return this.#waiters.reject(this.#error, { all: effect.type === 'rejectAll' });
    }
  }

  #inSession<T>(attempt: number, task: (session: Session) => Promise<T>, done: (result: T) => void): void {
    const session = (this.#session ??= this.#newSession(attempt));
    const ready = this.#ready;
    session.run(() => ready.then(() => task(session)), done);
  }

  #newSession(attempt: number): Session {
    const { tenant, network, scope, signer, delegate } = this.#options;
    const { clock, random } = tenant.services;
    const grants = { grantIds: this.#grantIds, currentGrantIds: delegate?.grantIds };
    const { newSession = (parts) => new Session(parts) } = this.#options;
    return newSession({
      tenant,
      network,
      delegate,
      credentials: { tenant: tenant.did, scope, signer, ...grants, via: this.#via, clock, random },
      ledger: this.#ledger,
      report: this.#report,
      sizes: this.#sizes,
      hasSibling: this.#hasSibling,
      tell: (type) => {
        if (attempt !== this.#machine.attempt) return;
        if (type === 'blocked') this.#events.unclosed(this.#session?.closureFailures ?? []);
        this.#dispatch({ type, attempt });
      },
      applied: (event) => this.#events.emit('applied', event),
      redial: () => this.#dispatch({ type: 'redial', attempt }),
      connected: () => {
        this.#isConnected = attempt === this.#machine.attempt;
        this.#events.connected();
      },
      failed: (error) => {
        this.#noteFailure(error);
        const { code, transient, retryAfterMs } = this.#error;
        // Whoever makes room on the disk will not think of resuming its links.
        const kind = transient || code === 'DiskFull' ? 'transient' : code === 'NotWebSocket' ? 'noSocket' : 'hard';
        this.#dispatch(
          error instanceof ProgressGapError
            ? { type: 'gap', attempt }
            : { type: 'failed', attempt, kind, retryAfterMs },
        );
      },
    });
  }

  #checked(outcome: Outcome, attempt: number): void {
    if (outcome.verdict === 'match') {
      this.#events.matched(outcome.root);
    } else if (outcome.verdict === 'busy' && outcome.root !== undefined) {
      this.#waiters.resolve(outcome.root);
    } else if ('error' in outcome) {
      this.#events.unclosed('failures' in outcome ? outcome.failures : []);
      this.#noteFailure(outcome.error);
    }
    this.#dispatch({ type: 'checked', attempt, verdict: outcome.verdict });
  }

  #noteFailure(cause: unknown): void {
    this.#error =
      cause instanceof ReplicaError
        ? cause
        : new ReplicaError('Internal', `The link failed: ${messageOf(cause)}`, { cause });
    this.#events.failed(this.#error);
  }
}
