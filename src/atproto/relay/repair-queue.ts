/** Runs the due repairs of accounts, with a limit for each host. The queue is stored, so it outlasts a crash. */
import { RateLimiter } from '../../net/rate-limit.js';
import { DueQueue } from '../due-queue.js';
import { Repair } from './repair.js';
import { REPAIRS } from './rows.js';
import type { Leadership } from './leadership.js';

const MAX_AT_ONCE = 16;
const MAX_AT_ONCE_PER_HOST = 4;
const ROWS_AT_ONCE = 128;
/** The spacing of the new due times of accounts whose host is at its limit. */
const SPACING_MS = 20;
/** The rate limit on fetching one account, for one that keeps breaking its chain. */
const FETCHES = { perSecond: 1 / 300, burst: 5 };

export class RepairQueue {
  /** For each account under repair, the collections that its commits have touched meanwhile. */
  readonly #running = new Map<string, Set<string>>();
  readonly #hosts = new Map<string | undefined, { running: number; nextSlot: number }>();
  readonly #fetches = new RateLimiter(FETCHES);

  constructor(private readonly term: Leadership) {}

  touched(did: string, collections: Iterable<string> = []): void {
    const touched = this.#running.get(did);
    if (touched) for (const nsid of collections) touched.add(nsid);
  }

  run(): Promise<never> {
    const { accounts, writer, signal, context, ended } = this.term;
    const queue = new DueQueue({
      ...{ store: context.cluster.store, clock: context.clock, signal },
      ...{ prefixes: [REPAIRS], concurrency: MAX_AT_ONCE, pageRows: ROWS_AT_ONCE },
      flush: () => writer.written(),
      work: (did) => this.#repairIfDue(did),
      onError: (error) => ended.abort(error),
    });
    accounts.on('due', (dueMs) => queue.scanBy(dueMs));
    return queue.run();
  }

  async #repairIfDue(did: string): Promise<void> {
    const { term } = this;
    let repairing: Promise<void> | undefined;
    await term.accounts.update(did, (account) => {
      const now = term.clock.now();
      if (account?.due === undefined || account.due > now) return;
      const host = this.#hosts.get(account.source) ?? { running: 0, nextSlot: 0 };
      this.#hosts.set(account.source, host);
      if (host.running >= MAX_AT_ONCE_PER_HOST) {
        host.nextSlot = Math.max(host.nextSlot, now) + SPACING_MS;
        return { account: { ...account, due: host.nextSlot } };
      }
      const touched = new Set<string>();
      this.#running.set(did, touched);
      host.running++;
      const repair = new Repair(term, did, touched, () => this.#fetches.take(did, term.clock.now()));
      repairing = repair.run(account).finally(() => {
        this.#running.delete(did);
        host.running--;
      });
    });
    await repairing;
  }
}
