/** The commands for other people's contexts. */
import type { ContextOptions } from '../../api/interface.js';
import { type ReplicaFlags, withReplica } from '../folder/replica.js';
import { plain, printResult } from '../io/terminal.js';

export interface ContextFlags extends ReplicaFlags {
  readonly protocol: string;
  readonly owner: string;
  readonly context?: string;
  readonly with?: string[];
}

const DONE = {
  accept: 'Accepted. The next sync tells your provider.',
  leave: 'Left. The next sync tells your provider.',
  decline: 'Declined.',
  follow: 'Following. Your provider gets what you may read, and sync brings it here.',
  unfollow: 'Not following any more.',
};

export type ContextChange = keyof typeof DONE;

const contextOf = ({ owner, protocol, context: contextId }: ContextFlags): ContextOptions => ({
  owner,
  protocol,
  contextId,
});

export async function change(command: ContextChange, flags: ContextFlags): Promise<void> {
  await withReplica(flags, command, (replica) => replica[command]({ ...contextOf(flags), protocols: flags.with }));
  await printResult(flags, contextOf(flags), [DONE[command]]);
}

export async function pull(flags: ContextFlags): Promise<void> {
  const { inSync } = await withReplica(flags, 'pull', (replica) =>
    replica.pull({ ...contextOf(flags), protocols: flags.with }),
  );
  if (!inSync) process.exitCode = 1;
  const line = inSync
    ? 'In sync with the owner.'
    : 'Not in sync: the records here still differ from those of the owner.';
  await printResult(flags, { ...contextOf(flags), inSync }, [line]);
}

export async function invitations(flags: ReplicaFlags): Promise<void> {
  const found = await withReplica(flags, 'invitations', (replica) => replica.invitations());
  const lines = found.map(({ received, owner, protocol, contextId, protocols }) =>
    [
      `${received}  --owner ${owner} --protocol ${protocol}`,
      ...(contextId === undefined ? [] : [`--context ${contextId}`]),
      ...protocols.filter((each) => each !== protocol).map((each) => `--with ${each}`),
    ].join(' '),
  );
  await printResult(flags, { invitations: found }, lines.length > 0 ? lines.map(plain) : ['No invitation waits.']);
}
