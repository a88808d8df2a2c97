/**
 * Delivers an owner's log. A message is marked in the batch that stores it, so the log is the queue. Whoever cannot
 * take their part is owed the log from that position on, which costs one row however long they are away.
 */
import { sleep } from '../../base/clock.js';
import { Condition } from '../../base/condition.js';
import { ReplicaError } from '../../base/error.js';
import { Tasks } from '../../base/tasks.js';
import { backoffDelayMs } from '../../net/retry.js';
import type { Tenant } from '../../replica/tenant.js';
import type { Expected } from '../../store/port.js';
import { address } from './address.js';
import { type Addressed, Courier } from './delivery-client.js';
import { type Page, pageAfter } from './pages.js';
import { type Debt, NOTICES, OUTBOX_KEY, type OutboxState, readOutbox } from './state.js';
import type { Peers } from '../peers.js';
import { shipmentsOf } from './targets.js';

const MAX_DEBTS = 2_000;
const GIVE_UP_AFTER_MS = 7 * 24 * 3_600_000;
const MAX_PAGES_IN_FLIGHT = 64;
/** A provider with this many pages unanswered falls behind, and so holds up no other. */
const MAX_PAGES_PER_PROVIDER = 16;
/** More of its tenants than this who cannot take a request are the provider's trouble, and not their own. */
const MAX_TENANTS_OWED_APART = 10;
const SAVE_AFTER_MS = 1_000;
const IDLE_AFTER_MS = 30_000;
const IDLE = Symbol('idle');
const NOT_YET = new ReplicaError('RemoteUnavailable', 'The provider cannot take it yet.');
const UNRESOLVED = new ReplicaError('DidUnresolved', 'The DID cannot be resolved right now.');

export interface OutboxOptions {
  readonly peers: Peers;
  /** Off, messages travel by the backstop alone. */
  readonly fastPaths: boolean;
  readonly backstopDelayMs: () => number;
  readonly fence: Expected;
  readonly signal: AbortSignal;
  /** For a debt that has been dropped. The backstop still runs. */
  readonly gaveUp: (creditor: string, cause: string) => void;
}

export class Outbox {
  readonly #debts = new Map<string, Debt>();
  readonly #inFlight = new Set<{ from: number }>();
  readonly #busy = new Map<string, number>();
  readonly #tasks = new Tasks((error) => this.#ended.abort(error));
  readonly #changed = new Condition();
  readonly #ended = new AbortController();
  readonly #signal: AbortSignal;
  #planned = 0;
  #saved = '';

  constructor(
    private readonly tenant: Tenant,
    private readonly options: OutboxOptions,
  ) {
    this.#signal = AbortSignal.any([options.signal, this.#ended.signal]);
  }

  /** Resolves once nothing is owed and the log has been quiet for a while, or the signal aborts. */
  async run(): Promise<void> {
    const state = await readOutbox(this.tenant.rows);
    [this.#planned, this.#saved] = [state.sent, JSON.stringify(state)];
    for (const [creditor, debt] of state.debts) this.#open(creditor, debt);
    this.#tasks.add(this.#follow());
    this.#tasks.add(this.#keepSaving());
    await this.#tasks.idle();
    const reason: unknown = this.#ended.signal.reason;
    if (reason !== IDLE && !this.options.signal.aborted) throw reason;
    await this.#save();
  }

  get #isIdle(): boolean {
    return this.#planned === this.tenant.log.position && this.#inFlight.size + this.#debts.size === 0;
  }

  async #follow(): Promise<never> {
    for (;;) {
      await this.tenant.log.grownPast(this.#planned, this.#signal);
      await this.#changed.until(() => this.#inFlight.size < MAX_PAGES_IN_FLIGHT, this.#signal);
      const from = this.#planned;
      const { to, fresh, hasOthers } = await pageAfter(this.tenant, from, this.options.fastPaths);
      const flight = { from };
      this.#inFlight.add(flight);
      this.#planned = to;
      if (hasOthers) this.#owe(NOTICES, from);
      const addressed = await this.#address(fresh, from);
      this.#tasks.add(
        this.#send(addressed, from, 'any').then(() => {
          // A request that our own shutdown has cut is still to be made.
          this.#signal.throwIfAborted();
          this.#inFlight.delete(flight);
          this.#changed.notify();
        }),
      );
    }
  }

  /** Otherwise the page becomes part of its debt. */
  #isReady(creditor: string, from: number): boolean {
    const isBehind = this.#debts.has(creditor) || (this.#busy.get(creditor) ?? 0) >= MAX_PAGES_PER_PROVIDER;
    if (isBehind) this.#owe(creditor, from);
    return !isBehind;
  }

  /** For one creditor, or for all who are not behind. */
  async #address(named: Page['fresh'], from: number, creditor?: string): Promise<Addressed[]> {
    if (named.length === 0) return [];
    const [member, endpoint] = creditor?.startsWith('did:') ? [creditor, undefined] : [undefined, creditor];
    const isReady = (each: string): boolean => this.#isReady(each, from);
    return address(this.options.peers, await shipmentsOf(this.tenant, named), {
      isMember: member === undefined ? isReady : (did) => did === member,
      isWanted: endpoint === undefined ? isReady : (each) => each === endpoint,
      unresolved: (did) => this.#owe(did, from, UNRESOLVED),
    });
  }

  async #send(addressed: readonly Addressed[], from: number, how: 'any' | 'direct' | 'notices'): Promise<void> {
    const { peers } = this.options;
    const relayed = how === 'any' ? addressed.filter(({ shipment }) => shipment.relayed) : [];
    const direct = addressed.filter((each) => !relayed.includes(each));
    const endpointsIn = (all: readonly Addressed[]): Set<string> =>
      new Set(all.flatMap(({ tenants }) => [...tenants.keys()]));
    const unheard = endpointsIn(relayed);
    for (const endpoint of unheard) this.#countBusy(endpoint, 1);
    const heardOf = (endpoint: string): void => {
      if (unheard.delete(endpoint)) this.#countBusy(endpoint, -1);
    };

    const courier = new Courier(peers, this.tenant.did, {
      answered: (endpoint, { unhosted, later }) => {
        heardOf(endpoint);
        // The tenant may have moved. Its next message then goes to its new provider, which fetches what it lacks.
        for (const did of unhosted) peers.refresh(did);
        for (const each of later.length > MAX_TENANTS_OWED_APART ? [endpoint] : later) this.#owe(each, from, NOT_YET);
      },
      failed: (endpoint, error) => {
        heardOf(endpoint);
        // Members whose provider has no delivery pull with their own agents.
        if (error.code !== 'RemoteUnsupported') this.#owe(endpoint, from, error);
      },
    });
    const sendTo = async (endpoint: string): Promise<void> => {
      this.#countBusy(endpoint, 1);
      await courier.direct(endpoint, direct, how === 'notices');
      this.#countBusy(endpoint, -1);
    };
    await Promise.all([...relayed.map((each) => courier.relay(each)), ...[...endpointsIn(direct)].map(sendTo)]);
  }

  #countBusy(endpoint: string, change: number): void {
    const pages = (this.#busy.get(endpoint) ?? 0) + change;
    if (pages > 0) this.#busy.set(endpoint, pages);
    else this.#busy.delete(endpoint);
  }

  #owe(creditor: string, from: number, error?: ReplicaError): void {
    if (this.#signal.aborted) return;
    const debt = this.#debts.get(creditor) ?? { from, since: this.tenant.services.clock.now(), attempts: 0 };
    debt.from = Math.min(debt.from, from);
    if (error) Object.assign(debt, { attempts: debt.attempts + 1, code: error.code, cause: error.message });
    if (this.#debts.has(creditor)) return;
    if (this.#debts.size < MAX_DEBTS || creditor === NOTICES) this.#open(creditor, debt);
    else this.options.gaveUp(creditor, `Over the limit of ${MAX_DEBTS} providers and DIDs that are behind.`);
  }

  #open(creditor: string, debt: Debt): void {
    this.#debts.set(creditor, debt);
    this.#tasks.add(this.#repay(creditor, debt));
  }

  async #repay(creditor: string, debt: Debt): Promise<void> {
    const { clock, random } = this.tenant.services;
    if (creditor === NOTICES) await sleep(clock, this.options.backstopDelayMs(), this.#signal);
    do {
      if (debt.attempts > 0) await sleep(clock, backoffDelayMs(debt.attempts, random()), this.#signal);
      const { from, attempts } = debt;
      const to = await this.#replay(creditor, from);
      this.#signal.throwIfAborted();
      if (debt.attempts === attempts && debt.from === from) {
        Object.assign(debt, { from: to, progressed: clock.now(), attempts: 0, code: undefined, cause: undefined });
      } else if (debt.attempts > 0 && clock.now() - (debt.progressed ?? debt.since) > GIVE_UP_AFTER_MS) {
        this.options.gaveUp(creditor, debt.cause ?? '');
        break;
      }
    } while (debt.from < this.#planned);
    this.#debts.delete(creditor);
  }

  /** Sends the creditor its part of one page, and returns where that ends. A failure is added to its debt. */
  async #replay(creditor: string, from: number): Promise<number> {
    if (creditor.startsWith('did:') && !(await this.options.peers.endpointsOf(creditor))) {
      this.#owe(creditor, from, UNRESOLVED);
      return from;
    }
    const { to, fresh, others } = await pageAfter(this.tenant, from, this.options.fastPaths);
    const only = creditor === NOTICES ? undefined : creditor;
    if (only !== undefined) await this.#send(await this.#address(fresh, from, only), from, 'direct');
    for await (const named of others()) await this.#send(await this.#address(named, from, only), from, 'notices');
    return to;
  }

  async #keepSaving(): Promise<void> {
    const { clock } = this.tenant.services;
    for (let idleMs = 0; idleMs < IDLE_AFTER_MS;) {
      await sleep(clock, SAVE_AFTER_MS, this.#signal);
      idleMs = (await this.#save()) || !this.#isIdle ? 0 : idleMs + SAVE_AFTER_MS;
    }
    this.#ended.abort(IDLE);
  }

  /** Returns whether there was anything new to save. */
  async #save(): Promise<boolean> {
    const sent = Math.min(this.#planned, ...Array.from(this.#inFlight, ({ from }) => from));
    const row = JSON.stringify({ sent, debts: [...this.#debts] } satisfies OutboxState);
    if (row === this.#saved) return false;
    await this.tenant.commit([], { rows: [[OUTBOX_KEY, row]], fence: this.options.fence });
    this.#saved = row;
    return true;
  }
}
