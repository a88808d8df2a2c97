/** Runs what accounts are due for, a few at a time, and gently on each host. It is all in the store, so it outlasts a crash. */
import { Condition } from '../../base/condition.js';
import { RateLimiter } from '../../net/rate-limit.js';
import { under } from '../../store/port.js';
import { Repair } from './repair.js';
import { CHORES } from './rows.js';
import type { Term } from './term.js';

const MAX_AT_ONCE = 16;
const MAX_AT_ONCE_PER_HOST = 4;
const ROWS_AT_ONCE = 128;
/** Accounts that find their host busy line up this far apart. */
const SPACING_MS = 20;
const MAX_NAP_MS = 3_600_000;
/** An account that keeps breaking its chain is fetched no more often. */
const FETCHES = { perSecond: 1 / 300, burst: 5 };

export class Chores {
  /** For each account that is being seen to, the collections that its stream has told of meanwhile. */
  readonly #running = new Map<string, Set<string>>();
  readonly #hosts = new Map<string | undefined, { running: number; nextSlot: number }>();
  readonly #fetches = new RateLimiter(FETCHES);
  readonly #changed = new Condition();
  #nextLook = 0;

  constructor(private readonly term: Term) {}

  touched(did: string, collections: Iterable<string> = []): void {
    const touched = this.#running.get(did);
    if (touched) for (const nsid of collections) touched.add(nsid);
  }

  async run(): Promise<never> {
    const { accounts, journal, signal, context } = this.term;
    accounts.on('due', (time) => this.#lookBy(time));
    for (;;) {
      await this.#nap();
      this.#nextLook = Infinity;
      await journal.written();
      const rows = await context.cluster.store.scan({ ...under(CHORES), limit: ROWS_AT_ONCE });
      for (const [key, due] of rows) {
        if (Number(due) > context.clock.now()) {
          this.#lookBy(Number(due));
          break;
        }
        await this.#changed.until(() => this.#running.size < MAX_AT_ONCE, signal);
        await this.#start(key.slice(key.lastIndexOf('/') + 1));
        if (key === rows[ROWS_AT_ONCE - 1]?.[0]) this.#lookBy(0);
      }
    }
  }

  #lookBy(time: number): void {
    if (time >= this.#nextLook) return;
    this.#nextLook = time;
    this.#changed.notify();
  }

  async #nap(): Promise<void> {
    const { context, signal } = this.term;
    for (let time; (time = this.#nextLook) > context.clock.now();) {
      let hasRung = false;
      const ring = (): void => ((hasRung = true), this.#changed.notify());
      const cancel = context.clock.after(Math.min(time - context.clock.now(), MAX_NAP_MS), ring);
      await this.#changed.until(() => hasRung || this.#nextLook < time, signal).finally(cancel);
    }
  }

  #start(did: string): Promise<void> {
    const { term } = this;
    return term.accounts.update(did, (account) => {
      const now = term.context.clock.now();
      if (account?.due === undefined || account.due > now || this.#running.has(did)) return;
      const host = this.#hosts.get(account.source) ?? { running: 0, nextSlot: 0 };
      this.#hosts.set(account.source, host);
      if (host.running >= MAX_AT_ONCE_PER_HOST) {
        host.nextSlot = Math.max(host.nextSlot, now) + SPACING_MS;
        return { account: { ...account, due: host.nextSlot } };
      }
      const touched = new Set<string>();
      this.#running.set(did, touched);
      host.running++;
      const repair = new Repair(term, did, touched, () => this.#fetches.take(did, term.context.clock.now()));
      term.run(
        repair.run(account).finally(() => {
          this.#running.delete(did);
          host.running--;
          this.#changed.notify();
        }),
      );
    });
  }
}
