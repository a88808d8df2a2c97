/** What is stored of a link to a DWN that has no tokens and no digest. `bridge/` runs such links. */
import type { RefusedEvent } from './report.js';

export interface ListStatus {
  /** What the other side calls itself. */
  readonly peer: string;
  /** The other side's own cursor. All that it listed up to there has been read. */
  readonly cursor?: unknown;
  /** When the two lists of CIDs were last compared, and how many the other side listed. */
  readonly comparedAt?: string;
  readonly listed?: number;
  /** What that comparison showed, and what it could not. */
  readonly proved?: readonly string[];
  readonly notProved?: readonly string[];
  /** Messages that only one side keeps, and that change nothing that a reader sees. */
  readonly harmless?: number;
  /** Messages that the other side does not take (`push`), or keeps while we do not (`pull`). */
  readonly disagreements?: { readonly count: number; readonly examples: readonly RefusedEvent[] };
}
