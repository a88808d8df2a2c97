/** Delivery's running work for one shard of DIDs: the outboxes of those owners, and the keepers of their contexts. */
import { sleep } from '../base/clock.js';
import { backoffDelayMs } from '../net/backoff.js';
import type { Lease } from '../store/cluster/cluster.js';
import { Keeper, type KeeperParts } from './anti-entropy/reconciler.js';
import type { Prompt } from './inbox/memberships.js';
import { Outbox } from './outbox/outbox.js';
import type { Watch } from './watch.js';

/** After our own trouble, such as a full disk, work is tried again about this many failures' back-off later. */
const FAILURES_ASSUMED = 6;
/** Between two of a shard's contexts, so that a start does not call every owner's provider at once. */
const RESUME_GAP_MS = 200;

export interface ShardParts extends KeeperParts {
  readonly watch: Watch;
  readonly gaveUp: (owner: string, creditor: string, cause: string) => void;
}

export class Shard {
  /** Each job that is running, and whether it is to run again. */
  readonly #jobs = new Map<string, { again: boolean; done: Promise<void> }>();
  readonly #keepers = new Map<string, Keeper>();

  constructor(
    private readonly parts: ShardParts,
    private readonly lease: Lease,
  ) {}

  /** The tenant's log may have grown. */
  wake(did: string): void {
    const { parts, lease } = this;
    this.#run(`look ${did}`, async () => {
      const tenant = await parts.tenants.open(did);
      if (!tenant || !(await parts.watch.look(tenant))) return;
      this.#run(`outbox ${did}`, async () => {
        const owner = await parts.tenants.open(did);
        const gaveUp = (creditor: string, cause: string): void => parts.gaveUp(did, creditor, cause);
        if (owner) await new Outbox(owner, { ...parts, ...lease, gaveUp }).run();
      });
    });
  }

  prompt({ members, ...place }: Prompt): void {
    const running = this.#keepers.get(place.tag);
    if (running) return running.prompt(members);
    this.#run(`keep ${place.tag}`, async () => {
      const keeper = new Keeper(this.parts, place, this.lease.signal);
      this.#keepers.set(place.tag, keeper);
      keeper.prompt();
      await keeper.run().finally(() => this.#keepers.delete(place.tag));
      // Someone has joined while it was ending.
      if (keeper.isDue) this.prompt(place);
    });
  }

  /** Compares all stored contexts, and takes up those that are not being kept yet. */
  resume(): void {
    const { part: shard, signal } = this.lease;
    this.#run('resume', async () => {
      for await (const tag of this.parts.memberships.contexts(shard)) {
        this.prompt({ shard, tag });
        await sleep(this.parts.peers.options.services.clock, RESUME_GAP_MS, signal);
      }
    });
  }

  async idle(): Promise<void> {
    while (this.#jobs.size > 0) await Promise.all(Array.from(this.#jobs.values(), ({ done }) => done));
  }

  /** One at a time for each name. Asked for while it runs, it runs once more. */
  #run(name: string, job: () => Promise<void>): void {
    const { signal } = this.lease;
    const { clock, random } = this.parts.peers.options.services;
    const running = this.#jobs.get(name);
    if (running) running.again = true;
    if (running || signal.aborted) return;
    const state = { again: true, done: Promise.resolve() };
    this.#jobs.set(name, state);
    state.done = (async () => {
      while (state.again && !signal.aborted) {
        state.again = false;
        await job().catch(async (error: unknown) => {
          if (signal.aborted) return;
          this.parts.onError(error);
          state.again = true;
          await sleep(clock, backoffDelayMs(FAILURES_ASSUMED, random()), signal).catch(() => undefined);
        });
      }
      this.#jobs.delete(name);
    })();
  }
}
