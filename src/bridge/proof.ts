/** What a comparison of lists has shown, in words for `status`. */
import { ReplicaError } from '../base/error.js';
import type { ListStatus } from '../link/lists.js';
import type { RefusedEvent } from '../link/report.js';
import type { Findings } from './reconcile.js';

const MAX_EXAMPLES = 100;

export const DISAGREEMENT = 'Disagreement';

const ALL_READ = 'this side has read and checked every message that the other lists';
const SAME_STATE = 'both sides list the same current state of every record and protocol';
const HOLDS_DATA = 'the other side holds the data of the writes that it lists';
const HOLDS_DEPENDENCIES = 'the other side still holds the dependencies that lie outside the protocol';

export function proofOf(findings: Findings, nowMs: number): Partial<ListStatus> {
  const { listed, lacking, disputed, harmless, disagreements, served, failure } = findings;
  const claims = [
    // A message whose key cannot be had is held, and not checked. That is a failure.
    [ALL_READ, lacking.length === 0 && !failure],
    [SAME_STATE, lacking.length + disputed.size === 0],
    [HOLDS_DATA, false],
    ...(served.dependencies.length > 0 ? [[HOLDS_DEPENDENCIES, false] as const] : []),
  ] as const;
  return {
    comparedAt: new Date(nowMs).toISOString(),
    listed,
    proved: claims.flatMap(([claim, holds]) => (holds ? claim : [])),
    notProved: claims.flatMap(([claim, holds]) => (holds ? [] : claim)),
    harmless: harmless.size,
    disagreements: { count: disagreements.length, examples: disagreements.slice(0, MAX_EXAMPLES) },
  };
}

export function disagreementError(all: readonly RefusedEvent[]): ReplicaError | undefined {
  const [first] = all;
  if (!first) return undefined;
  const summary = `The other DWN disagrees on ${all.length} message${all.length === 1 ? '' : 's'}.`;
  return new ReplicaError(DISAGREEMENT, `${summary} ${first.cid} (${first.code}): ${first.cause}`);
}
