/** Compares the two lists of CIDs, moves what one side lacks, and says what is left. */
import { ReplicaError } from '../base/error.js';
import type { Direction, RefusedEvent } from '../link/report.js';
import { explain, type Tenant } from '../replica/index.js';
import { type Differences, differencesOf, type Served, servedIn } from './differences.js';
import { DATA_MISSING, type Mover, type MoverParts, type Troubles } from './mover.js';

/** A round that moves anything is followed by another, since only a fresh list shows what the host has kept. */
const MAX_ROUNDS = 5;
const TRIES_PER_COMPARISON = 2;

export interface Survey extends Differences {
  readonly served: Served;
  readonly listed: number;
  readonly cursor: unknown;
  /** Where our log ended before either list was made. */
  readonly position: number;
}

interface Leftovers {
  readonly disagreements: readonly RefusedEvent[];
  /** Some message could not be read or written this time. */
  readonly failure: ReplicaError | undefined;
}

/** The result of a reconciliation. `isBusy`: writes kept coming, so it covers only the first round's differences. */
export type Findings = Survey & Leftovers & { readonly isBusy: boolean };

/** By host, the harmless messages that it has refused. They are offered once in the life of a process. */
const unwanted = new WeakMap<Tenant, Map<string, Set<string>>>();

export class Reconciler {
  readonly #unwanted: Set<string>;
  /** Dependencies outside the scope that the host has taken, or had. Its list need not show them. */
  readonly #delivered = new Set<string>();

  constructor(
    private readonly parts: MoverParts,
    private readonly mover: Mover,
  ) {
    const { view, via } = parts;
    const byHost = unwanted.get(view.tenant) ?? new Map<string, Set<string>>();
    this.#unwanted = byHost.get(via) ?? new Set();
    unwanted.set(view.tenant, byHost.set(via, this.#unwanted));
  }

  /** Lists both sides and finds the differences, changing nothing. */
  async survey(): Promise<Survey> {
    const { view } = this.parts;
    const { position } = view.tenant.log;
    const served = await servedIn(view);
    const { cids, cursor } = await this.mover.list();
    const theirs = this.#delivered.size > 0 ? new Set([...cids, ...this.#delivered]) : cids;
    return { ...(await differencesOf(view.tenant, served, theirs)), served, listed: cids.size, cursor, position };
  }

  /** Moves what either side lacks. With `only`, the other direction is neither moved nor reported. */
  async run(only?: Direction): Promise<Findings> {
    const { view, report } = this.parts;
    const { tenant } = view;
    if (tenant.header.blocked > 0) await tenant.retryBlocked();
    const troubles: Troubles = new Map();
    const tries = new Map<string, number>();
    const isDue = (cid: string): boolean =>
      (tries.get(cid) ?? 0) < (troubles.get(cid)?.transient ? TRIES_PER_COMPARISON : 1);
    let first: Set<string> | undefined;

    for (let round = 1; ; round++) {
      const survey = await this.survey();
      const lacking = only === 'push' ? [] : survey.lacking;
      const open = [...lacking.map((cid) => [cid, 'pull'] as const), ...disputedIn(survey, only, troubles)];
      const toPull = lacking.filter((cid) => isDue(cid) && !report.isInvalid(cid));
      const toPush = only === 'pull' ? [] : this.#worthWriting(survey).filter(isDue);
      const isSettled = toPull.length + toPush.length === 0;
      if (isSettled && (open.length === 0 || !(await view.hasChangedSince(survey.position)))) {
        for (const cid of survey.harmless.keys()) if (troubles.get(cid)?.transient === false) this.#unwanted.add(cid);
        return { ...survey, isBusy: false, ...(await this.#explain(new Map(open), troubles)) };
      }
      const old = (first ??= new Set(open.map(([cid]) => cid)));
      if (round === MAX_ROUNDS) {
        const left = new Map(open.filter(([cid]) => old.has(cid)));
        return { ...survey, isBusy: true, ...(await this.#explain(left, troubles)) };
      }

      for (const cid of [...toPull, ...toPush]) {
        tries.set(cid, (tries.get(cid) ?? 0) + 1);
        troubles.delete(cid);
      }
      for (const [cid, why] of await this.mover.pull(toPull)) troubles.set(cid, why);
      for (const [cid, why] of await this.mover.push(toPush)) troubles.set(cid, why);
      for (const cid of survey.served.dependencies) {
        if (tries.has(cid) && (troubles.get(cid)?.status ?? (troubles.has(cid) ? 0 : 409)) === 409) {
          this.#delivered.add(cid);
        }
      }
    }
  }

  /** The CIDs to write to the host. Harmless ones count too: a delete helps whoever syncs with the host next. */
  #worthWriting({ disputed, harmless }: Differences): string[] {
    const offered = [...disputed, ...[...harmless].filter(([cid]) => !this.#unwanted.has(cid))];
    return offered.flatMap(([cid, direction]) => (direction === 'push' ? cid : []));
  }

  async #explain(open: ReadonlyMap<string, Direction>, troubles: Troubles): Promise<Leftovers> {
    const { view, report } = this.parts;
    const disagreements: RefusedEvent[] = [];
    let failure: ReplicaError | undefined;
    for (const [cid, direction] of open) {
      const trouble = troubles.get(cid);
      const why = trouble
        ? { code: trouble.code, cause: trouble.message, transient: trouble.transient }
        : await whyNotKept(view.tenant, cid, direction);
      if (why.transient) {
        failure ??= new ReplicaError(why.code, `Message ${cid} did not get over. ${why.cause}`, { transient: true });
        continue;
      }
      disagreements.push({ direction, cid, code: why.code, cause: why.cause });
      // We have not offered it yet, and its data is most likely on the way here.
      if (direction === 'pull' || why.code !== DATA_MISSING) report.refuse(direction, cid, why);
    }
    return { disagreements, failure };
  }
}

/** The disputed messages to report. A one-way run leaves out those that the other direction may still settle. */
function disputedIn(differences: Differences, only: Direction | undefined, troubles: Troubles): [string, Direction][] {
  const { disputed, displaced, lacking } = differences;
  return [...disputed].filter(([cid, direction]) => {
    if (only !== direction) return only === undefined;
    return only === 'pull' ? !displaced.has(cid) : lacking.length === 0 || troubles.get(cid)?.transient !== false;
  });
}

async function whyNotKept(
  tenant: Tenant,
  cid: string,
  direction: Direction,
): Promise<{ code: string; cause: string; transient?: boolean }> {
  if (direction === 'push') return { code: 'MessageDropped', cause: 'The DWN took it, and does not list it.' };
  const { state, code = 'MessageDisplaced', cause } = await explain(tenant, cid);
  return { code, cause: `The DWN keeps it, and here it is ${state}. ${cause}`, transient: state === 'blocked' };
}
