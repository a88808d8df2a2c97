/** Works through the stored queue of accounts that need repair. An account has one job, however many its reasons. */
import { ReplicaError } from '../../base/error.js';
import { backoffDelayMs } from '../../net/retry.js';
import { type Rate, RateLimiter } from '../../net/rate-limit.js';
import { under } from '../../store/port.js';
import { type Account, JOB_QUEUES } from './accounts.js';
import { check } from './check.js';
import { type Context, report } from './context.js';
import { erase, resync } from './resync.js';

const DEFAULT_CONCURRENCY = 8;
/** Of one account's jobs. Each counts once more for every `BYTES_PER_JOB` of its repository. */
export const JOB_RATE: Rate = { perSecond: 0.1, burst: 10 };
const BYTES_PER_JOB = 16 * 1024 * 1024;
const RETRIES = { firstMs: 1_000, maxMs: 3_600_000 };
/** Then the account rests until its next event, or the next audit. */
const MAX_FAILURES = 20;
const MAX_CHECK_FAILURES = 3;

async function repair(context: Context, did: string, account: Account): Promise<void> {
  const { accounts } = context;
  const { doubts = 0, job } = account;
  if (account.erasing) await erase(context, did);

  let unanswered: ReplicaError | undefined;
  if (doubts > 0 && accounts.follows(did)) {
    // A first fetch answers both questions by itself.
    const errors = !account.head && accounts.needsRepo(did, account) ? [] : await check(context, did, account);
    if ((job?.failures ?? 0) < MAX_CHECK_FAILURES) unanswered = errors.find(({ transient }) => transient);
    for (const error of errors) if (error !== unanswered) report(context, error, did);
    if (!unanswered) await accounts.update(did, (now) => (now.doubts = (now.doubts ?? 0) - doubts || undefined));
  }
  await resync(context, did, (await accounts.read(did)) ?? account);
  if (unanswered) throw unanswered;
}

async function runJob(context: Context, did: string, budgets: RateLimiter): Promise<void> {
  const { accounts, clock, random, signal } = context;
  const account = await accounts.read(did);
  if (!account?.job || account.job.dueAt > clock.now()) return;
  let { failures } = account.job;
  let waitMs = account.erasing ? 0 : budgets.take(did, clock.now(), 1 + (account.bytes ?? 0) / BYTES_PER_JOB);
  try {
    if (waitMs === 0) await repair(context, did, account);
  } catch (error) {
    if (!(error instanceof ReplicaError) || signal.aborted) throw error;
    report(context, error, did);
    waitMs = backoffDelayMs(++failures, random(), { ...RETRIES, retryAfterMs: error.retryAfterMs });
  }
  await accounts.update(
    did,
    (now) => {
      const waits = waitMs > 0 && (!now.erasing || account.erasing);
      now.job = waits ? { dueAt: Math.ceil(clock.now() + waitMs), failures } : undefined;
    },
    { rest: failures >= MAX_FAILURES },
  );
}

/** Ends when the consumer does, after its jobs. */
export async function runJobs(
  context: Context,
  fail: (error: unknown) => void,
  concurrency = DEFAULT_CONCURRENCY,
): Promise<void> {
  const { accounts, journal, store, clock, changed, signal } = context;
  const budgets = new RateLimiter(JOB_RATE);
  const running = new Map<string, Promise<void>>();
  let mustLook = true;
  const lookAgain = (): void => {
    mustLook = true;
    changed.notify();
  };

  /** Starts what is due, and gives the time of the next that is not. */
  async function startDue(): Promise<number> {
    let nextAt = Infinity;
    await journal.flush();
    for (const queue of JOB_QUEUES) {
      for (const [key] of await store.scan({ ...under(queue), limit: concurrency + 1 })) {
        const [time, did = ''] = key.slice(queue.length).split('/');
        if (running.has(did) || running.size >= concurrency) continue;
        if (Number(time) > clock.now()) {
          nextAt = Math.min(nextAt, Number(time));
          break;
        }
        const job = runJob(context, did, budgets).catch(fail);
        running.set(
          did,
          job.finally(() => running.delete(did) && lookAgain()),
        );
      }
    }
    return nextAt;
  }

  let cancelTimer = (): void => {};
  try {
    for (let seen = -1; ;) {
      await changed.until(() => running.size < concurrency && (mustLook || seen !== accounts.jobChanges), signal);
      [mustLook, seen] = [false, accounts.jobChanges];
      cancelTimer();
      const waitMs = Math.min((await startDue()) - clock.now(), RETRIES.maxMs);
      cancelTimer = clock.after(Math.max(0, waitMs), lookAgain);
    }
  } finally {
    cancelTimer();
    await Promise.all(running.values());
  }
}
