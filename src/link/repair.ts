/** Makes two sets equal by their digests alone, with no use of a log or a checkpoint. */
import { ReplicaError } from '../base/error.js';
import type { ClosureFailure } from '../closure/failure.js';
import { diffTrees } from '../digest/diff.js';
import type { DigestTree } from '../digest/tree.js';
import type { Held } from '../replica/held.js';
import { keyOf } from '../rules/place.js';
import { BATCH_CHARS, batchesOf, type PushReceipt, type TreeName } from '../wire/protocol.js';
import { NO_READ_GRANT } from '../wire/replies.js';
import { compareDigests, exchangeData, finish, type Outcome, type Streams, unclosedBy } from './compare.js';
import { type Context, takeIn } from './context.js';
import { closeOver, lackingDeciders, lackedThere } from './dependencies.js';
import { pushBatch } from './push-batch.js';

/** Each round has to move something. An honest peer needs two or three. */
const MAX_ROUNDS = 16;
/** A peer that lists this many messages which it then does not supply is lying. */
const MAX_UNSUPPLIED = 10_000;
const MAX_EXAMPLES = 100;
const LOAD_PAGE_MESSAGES = 250;

export async function repair(context: Context, streams: Streams | undefined): Promise<Outcome> {
  const { tenant } = context;
  if (tenant.header.blocked > 0) await tenant.retryBlocked();
  await streams?.push.drained();
  const answered = streams?.push.answered;
  let comparison = await compareDigests(context, streams);
  for (let rounds = 0; rounds < MAX_ROUNDS; rounds++) {
    const before = comparison;
    if (before.differing.length === 0) {
      const outcome = await finish(context, before, streams);
      if (outcome) return outcome;
      comparison = await compareDigests(context, streams);
      continue;
    }

    const round = new Round(context, before.remote.pushOnly);
    const { position } = tenant.log;
    for (const name of before.differing) await round.reconcile(name, before.local[name]);
    const failures = await round.closureFailures();
    // What the remote has and we lack is no reason to hold the push checkpoint.
    if (round.isClosedThere && before.local.failures.length === 0) streams?.push.vouchedUpTo(answered);
    comparison = await compareDigests(context, streams);
    const { remote, differing, wasQuiet } = comparison;
    const hasMoved =
      (await context.view.hasChangedSince(position)) ||
      remote.root !== before.remote.root ||
      remote.control !== before.remote.control;
    if (differing.length === 0 || (hasMoved && wasQuiet)) continue;
    if (!wasQuiet) return { verdict: 'busy' };

    // What did get through should be usable, whatever did not.
    await exchangeData(context, remote);
    return (
      unclosedBy([...failures, ...comparison.local.failures, ...remote.failures]) ?? {
        verdict: 'stuck',
        error: await round.cause(),
        isClosed: remote.pushOnly || !differing.includes('control'),
      }
    );
  }
  return {
    verdict: 'stuck',
    error: new ReplicaError('RootsDiffer', `The roots still differ after ${MAX_ROUNDS} rounds of repair.`),
    isClosed: false,
  };
}

/** One pass over the differences. It keeps a few examples of what it could not settle. */
class Round {
  readonly #onlyRemote: string[] = [];
  /** Kept apart, so that no number of forged or blocked messages hides one that lacks a dependency. */
  readonly #unclosed: string[] = [];
  readonly #onlyLocal: PushReceipt[] = [];
  #unsupplied = 0;
  #differences = 0;

  /** None of the messages that it pushed lacks a dependency at the remote. */
  isClosedThere = true;

  constructor(
    private readonly context: Context,
    private readonly pushOnly: boolean,
  ) {}

  async reconcile(name: TreeName, tree: DigestTree | undefined): Promise<void> {
    if (!tree) return;
    const { remote, signal } = this.context;
    // One page is applied while the next is being found.
    let applying: Promise<unknown> = Promise.resolve();
    try {
      for await (const { onlyRemote, onlyLocal } of diffTrees(tree, (query) => remote.diff(name, query))) {
        signal.throwIfAborted();
        this.#differences += onlyRemote.length + onlyLocal.length;
        const previous = applying;
        applying = Promise.all([previous, this.#pull(onlyRemote).then(() => this.#push(onlyLocal, name))]);
        applying.catch(() => undefined);
        await previous;
      }
    } finally {
      await applying;
    }
  }

  async #pull(cids: readonly string[]): Promise<void> {
    if (this.pushOnly) return;
    const { tenant, remote, report } = this.context;
    const ids = await tenant.rows.idsOf(cids);
    // What lies in our attic is not fetched again: the remote has to learn why it is there.
    const lacking = cids.filter((cid, at) => ids[at] === undefined && !report.isHopeless(cid));
    const got = new Set<string | undefined>();
    for await (const entries of remote.fetch(lacking)) {
      for (const { cid, outcome, displaced } of await takeIn(this.context, entries)) {
        if (outcome !== 'refused') this.#unsupplied--;
        if (outcome === 'stored' && !displaced) got.add(cid);
      }
    }
    if ((this.#unsupplied += lacking.length) > MAX_UNSUPPLIED) {
      throw new ReplicaError(
        'PeerLied',
        `The remote lists over ${MAX_UNSUPPLIED} messages that it does not supply, or that are forged.`,
      );
    }

    const open = cids.filter((cid) => !got.has(cid));
    this.#onlyRemote.push(...open.slice(0, MAX_EXAMPLES - this.#onlyRemote.length));
    if (this.context.view.isGlobal) return;
    await this.#noteUnclosed(open);
    await this.#sendDeciders(open);
  }

  async #noteUnclosed(cids: readonly string[]): Promise<void> {
    for (let at = 0; at < cids.length && this.#unclosed.length < MAX_EXAMPLES; at += LOAD_PAGE_MESSAGES) {
      const page = await this.context.tenant.rows.heldByCid(cids.slice(at, at + LOAD_PAGE_MESSAGES));
      const unclosed = page.flatMap((held) => (held?.state.refusal?.missing ? held.cid : []));
      this.#unclosed.push(...unclosed.slice(0, MAX_EXAMPLES - this.#unclosed.length));
    }
  }

  /** Outside the scope, the message that made us drop one of theirs may be in neither digest. */
  async #sendDeciders(cids: readonly string[]): Promise<void> {
    const { tenant, view } = this.context;
    const held = await tenant.rows.heldByCid(cids.slice(0, MAX_EXAMPLES));
    const disputed = held.filter((each): each is Held => each?.inFold === true && !each.state.refusal?.missing);
    if (disputed.length > 0) await this.#send((await view.explainAll(disputed)).messages, false);
  }

  async #push(cids: readonly string[], name: TreeName): Promise<void> {
    const { tenant, view } = this.context;
    for (let at = 0; at < cids.length; at += LOAD_PAGE_MESSAGES) {
      const held = await tenant.rows.heldByCid(cids.slice(at, at + LOAD_PAGE_MESSAGES));
      await this.#send(
        held.filter((each): each is Held => each?.served === true),
        name === 'control' && !view.isGlobal,
      );
    }
  }

  async #send(helds: readonly Held[], explain: boolean): Promise<void> {
    const items = helds.map((held) => ({ held, key: keyOf(held.message) })).sort((a, b) => (a.key < b.key ? -1 : 1));
    for (const batch of batchesOf(items, BATCH_CHARS)) {
      const receipts = await pushBatch(this.context, batch, { explain, repair: true });
      this.isClosedThere &&= !receipts.some(lackedThere);
      const open = receipts.filter(({ refusal, displaced }) => refusal || displaced);
      this.#onlyLocal.push(...open.slice(0, MAX_EXAMPLES - this.#onlyLocal.length));
    }
  }

  /** Fetches what the pulled messages still lack. Names what cannot be had, on either side. */
  async closureFailures(): Promise<ClosureFailure[]> {
    const { view } = this.context;
    if (view.isGlobal) return [];
    const failures = await closeOver(this.context, [...new Set([...this.#unclosed, ...this.#onlyRemote])]);
    return [...failures, ...(await lackingDeciders(this.context, await this.#stillServed()))];
  }

  /** The pushed messages that the remote does not serve, and we still do. */
  async #stillServed(): Promise<PushReceipt[]> {
    const held = await this.context.tenant.rows.heldByCid(this.#onlyLocal.map(({ cid }) => cid));
    return this.#onlyLocal.filter((_, at) => held[at]?.served);
  }

  /** Lists what is left, and gives the first of it as the cause. */
  async cause(): Promise<ReplicaError> {
    const { tenant, report } = this.context;
    const held = await tenant.rows.heldByCid(this.#onlyRemote);
    const absent = { code: 'MessageNotSupplied', cause: 'The remote lists it, and does not supply it.' };
    const superseded = { code: 'MessageDisplaced', cause: 'Something newer has taken its place.' };
    const problems = [
      ...this.#onlyRemote.flatMap((cid, at) => {
        const why = held[at] ? (held[at].state.refusal ?? superseded) : (report.refusalOf('pull', cid) ?? absent);
        return held[at]?.served
          ? []
          : { cid, direction: 'pull' as const, why, isBlocked: held[at]?.state.status === 'blocked' };
      }),
      ...(await this.#stillServed()).map(({ cid, refusal, outcome }) => ({
        cid,
        direction: 'push' as const,
        why: refusal ?? superseded,
        isBlocked: outcome === 'blocked',
      })),
    ];
    for (const { direction, cid, why, isBlocked } of problems) if (!isBlocked) report.refuse(direction, cid, why);

    const first = problems.find(({ why }) => !('missing' in why)) ?? problems[0];
    const summary = `The roots differ in ${this.#differences} message${this.#differences === 1 ? '' : 's'}.`;
    if (!first && this.pushOnly) {
      return new ReplicaError(NO_READ_GRANT, `${summary} The link only pushes: pulling takes a Messages/Read grant.`);
    }
    if (!first) return new ReplicaError('RootsDiffer', summary);
    const { cid, direction, why, isBlocked } = first;
    const where = `${isBlocked ? 'blocked' : 'not accepted'} ${direction === 'pull' ? 'here' : 'at the remote'}`;
    return new ReplicaError(why.code, `${summary} ${cid} is ${where}: ${why.cause}`);
  }
}
