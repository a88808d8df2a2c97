import type { Clock } from '../../base/clock.js';
import { DigestTree } from '../../digest/tree.js';
import type { TreeView } from '../../digest/view.js';
import type { Store } from '../../store/port.js';
import type { OptimisticLock } from '../../store/cluster/optimistic-lock.js';

/** A tree that other processes may change too. */
export class SharedTree extends DigestTree {
  constructor(
    store: Store,
    keyPrefix: string,
    clock: Clock,
    private readonly lock: OptimisticLock,
  ) {
    const locked: Store = {
      get: (keys) => store.get(keys),
      getBytes: (keys) => store.getBytes(keys),
      scan: (range) => store.scan(range),
      write: (batch) => lock.write(batch),
      close: () => store.close(),
    };
    super(locked, keyPrefix, clock);
  }

  override read<T>(action: (view: TreeView) => Promise<T>): Promise<T> {
    return super.read((view) => this.lock.read(() => action(view)));
  }
}
