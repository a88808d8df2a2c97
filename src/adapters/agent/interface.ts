import type { StorageOptions } from '../../api/host.js';
import type { ReplicaError } from '../../base/error.js';
import type { LinkRecord } from '../../link/ledger.js';
import type { RefusedEvent } from '../../link/report.js';
import type { IdentityOptions, PreviousEngine } from './web5.js';

export interface SyncEngineOptions extends Pick<StorageOptions, 'allowPrivate' | 'dhtGateway' | 'attic' | 'retention'> {
  /** The agent's data path. Our store is in `DWN_REPLICA` under it. */
  readonly dataPath?: string;
  /** The `SyncEngineLevel` that the agent had. Its identities and cursors are taken over. */
  readonly previous?: PreviousEngine;
  /** `false` leaves the work to `previous`. `'shadow'` does too, and reports what this engine would do. */
  readonly syncV2?: boolean | 'shadow';
}

/** One identity's link to one endpoint, or with the endpoint `host` to the agent's own DWN. */
export interface Place {
  readonly did: string;
  readonly endpoint: string;
  readonly protocol?: string;
}

/** What became of the previous engine's cursors. */
export interface Takeover extends Place {
  readonly outcome: 'resumed' | 'repaired';
  readonly cause: string;
}

export interface ShadowReport extends Place {
  readonly at: string;
  /** The first CIDs of each, and how many there are in all. */
  readonly wouldPull: { readonly count: number; readonly examples: readonly string[] };
  readonly wouldPush: { readonly count: number; readonly examples: readonly string[] };
  /** What the agent's DWN keeps, and this engine would not pass on. */
  readonly disagreements: { readonly count: number; readonly examples: readonly RefusedEvent[] };
  readonly takeover?: Takeover;
}

export interface IdentityStatus {
  readonly did: string;
  readonly options: IdentityOptions;
  readonly links: readonly LinkRecord[];
  readonly takeovers: readonly Takeover[];
  /** The latest shadow reports of this process. */
  readonly shadow: readonly ShadowReport[];
  /** Why its last sync failed. */
  readonly problem?: { readonly code: string; readonly cause: string };
}

export interface SyncEngineEvents {
  disagreement: Place & RefusedEvent;
  shadow: ShadowReport;
  /** A sync failed, for one identity or, without a `did`, for all. */
  problem: { readonly did?: string; readonly error: ReplicaError };
}
