/** What has become of a message, and why. */

export type Fate =
  | 'live'
  /** A newer write of its record shows, but had not seen this one. Both are kept. */
  | 'conflict'
  /** A newer write of its record, or a newer version of its protocol, has taken its place. */
  | 'superseded'
  | 'deleted'
  /** An ancestor was pruned. */
  | 'pruned'
  | 'squashed'
  | 'purged'
  /** A role that its recipient already had. */
  | 'duplicate'
  /** Another owner's record that came as evidence, without its data. */
  | 'withheld'
  /** A partial replica once needed it, and no scope keeps it up to date any more. */
  | 'out-of-scope'
  /** Its author's delete erased its data, and has gone void since. */
  | 'erased'
  | 'void'
  /** It waits for a message that it depends on, or for its data. */
  | 'waiting'
  /** Its signature cannot be checked yet. */
  | 'blocked'
  /** Forged or malformed, and so not kept. Or made here for a target that has refused it. */
  | 'refused'
  | 'never-replicated';

export interface Finding {
  readonly state: Fate;
  readonly cause: string;
  readonly code?: string;
  /** The CID of the message that decided it. */
  readonly decidedBy?: string;
  /** What it waits for. */
  readonly missing?: { readonly kind: string; readonly id: string };
}
