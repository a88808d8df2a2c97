import { ReplicaError } from '../../base/error.js';
import { RowDamaged } from '../../store/errors.js';
import type { Store } from '../../store/port.js';

interface Rebuilder {
  readonly isRebuilding: boolean;
  rebuild(cause: string): Promise<void>;
}

/** A tenant's view of the store. It fails while the tenant is rebuilt, since rows that are missing then are not absent. */
export function gated(store: Store, writer: () => Rebuilder): Store {
  const pass = <T>(result: T): T => {
    if (!writer().isRebuilding) return result;
    const cause = 'The tenant is being rebuilt after damage to the store: try again shortly.';
    throw new ReplicaError('TenantRebuilding', cause, { status: 503, transient: true });
  };
  const fail = (error: unknown): never => {
    // A rebuild that fails is taken up by the writer's next job.
    if (error instanceof RowDamaged && !writer().isRebuilding)
      writer()
        .rebuild(error.damage)
        .catch(() => undefined);
    throw error;
  };
  return {
    get: (keys) => store.get(keys).then(pass, fail),
    getBytes: (keys) => store.getBytes(keys).then(pass, fail),
    scan: (range) => store.scan(range).then(pass, fail),
    write: async (batch) => store.write(pass(batch)),
    close: () => store.close(),
  };
}
