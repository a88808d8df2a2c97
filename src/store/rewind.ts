/** What a shared store says when it has gone back in time. docs/storage.md describes what follows. */
import { ReplicaError } from '../base/error.js';

/** The topic of the notice that a store gives its own process. Listen with `Cluster.onRewound`. */
export const REWOUND = 'rewound';

export const storeRewound = (): ReplicaError =>
  new ReplicaError('StoreRewound', 'The database has gone back in time, and lost its latest writes: try again.', {
    status: 503,
    transient: true,
  });
