/** Replicas converge only if they judge alike, so two of ours talk only if they have the same version of the rules. */
import { ReplicaError } from '../../base/error.js';

/** In `/info` and in each call. It rises whenever a message's verdict or the meaning of a call changes. */
export const RULES_VERSION = 2;
/** The version of a peer that names none. */
const FIRST_VERSION = 1;
const UPGRADE_REQUIRED = 426;

export const UPGRADE_NEEDED = 'UpgradeNeeded';

/** The refusal of a peer with another version. `names` are what the message calls the two ends. */
export function upgradeNeeded(version: unknown, names: { theirs: string; ours: string }): ReplicaError {
  const theirs = typeof version === 'number' ? version : FIRST_VERSION;
  const older = theirs < RULES_VERSION ? names.theirs : names.ours;
  const cause = `Upgrade dwn-replica at ${older}: ${names.theirs} has version ${theirs} of the rules, and ${names.ours} has version ${RULES_VERSION}.`;
  return new ReplicaError(UPGRADE_NEEDED, cause, { status: UPGRADE_REQUIRED });
}
