import type { Account } from './account.js';
import type { Accounts } from './accounts.js';
import type { Context } from './context.js';
import type { Host, Hosts } from './hosts.js';
import type { BatchWriter } from './batch-writer.js';

/** What the tasks of one `Term` share. */
export interface Leadership {
  readonly context: Context;
  readonly clock: Context['clock'];
  readonly writer: BatchWriter;
  readonly hosts: Hosts;
  readonly accounts: Accounts;
  readonly signal: AbortSignal;
  /** Aborting it ends the term. */
  readonly ended: AbortController;
  /** Runs a task. If it fails before `signal` has aborted, the term ends. */
  run(task: Promise<unknown>, signal?: AbortSignal): void;
  /** Returns the account with this host confirmed as its source. */
  spokenFor(account: Account | undefined, host: Host): Account;
}
