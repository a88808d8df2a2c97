import { quote } from '../base/error.js';
import type { Missing } from '../rules/refusal.js';

export const MAX_LISTED_FAILURES = 100;

const CLASS_OF = {
  ClosureProtocolMetadataMissing: 'protocol',
  ClosureInitialWriteMissing: 'ancestry',
  ClosureParentChainMissing: 'ancestry',
  ClosureContextChainMissing: 'ancestry',
  ClosureGrantMissing: 'authorization',
  ClosureGrantRevocationMissing: 'authorization',
  ClosureVisibilityFloorMissing: 'visibility',
  ClosureEncryptionDependencyMissing: 'encryption',
  ClosureCrossProtocolReferenceMissing: 'composition',
} as const;

export type MissingCode = keyof typeof CLASS_OF;
export type ClosureCode = MissingCode | 'ClosureDependencyForbidden' | 'ClosureDepthExceeded';
export type DependencyClass = (typeof CLASS_OF)[MissingCode];

/** Why a message's dependencies are incomplete. */
export interface ClosureFailure {
  readonly code: ClosureCode;
  /** The CID of the message. */
  readonly root: string;
  readonly class: DependencyClass;
  /** A protocol URI, a record id, a message CID, a context id, or the words that name a role or a group. */
  readonly missing: string;
  readonly cause: string;
}

export function missingDependency(code: MissingCode, root: string, missing: string, forbidden = false): ClosureFailure {
  const cause = `Message ${root} needs ${quote(missing)} (${CLASS_OF[code]}), which ${
    forbidden ? "the link's grants do not cover" : 'could not be had'
  }.`;
  return { code: forbidden ? 'ClosureDependencyForbidden' : code, root, class: CLASS_OF[code], missing, cause };
}

const CODE_OF: Record<Missing['kind'], MissingCode> = {
  protocol: 'ClosureProtocolMetadataMissing',
  initialWrite: 'ClosureInitialWriteMissing',
  parent: 'ClosureParentChainMissing',
  grant: 'ClosureGrantMissing',
  role: 'ClosureGrantMissing',
};

/** The failure for a message whose dependencies are complete here, but not at the remote. */
export function lackedByRemote(root: string, { kind, id }: Missing): ClosureFailure {
  const failure = missingDependency(CODE_OF[kind], root, id);
  return {
    ...failure,
    cause: `Message ${root} needs ${quote(id)} (${failure.class}), which the remote has not taken.`,
  };
}

export function tooDeep(
  root: string,
  dependencyClass: DependencyClass,
  missing: string,
  limit: string,
): ClosureFailure {
  const cause = `What message ${root} depends on goes beyond the limit of ${limit}, at ${quote(missing)}.`;
  return { code: 'ClosureDepthExceeded', root, class: dependencyClass, missing, cause };
}

export function isDependencyClass(value: unknown): value is DependencyClass {
  return Object.values(CLASS_OF).some((each) => each === value);
}
