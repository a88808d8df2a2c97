import type { Cluster, Lease } from '../../store/cluster/cluster.js';
import { succeeds } from '../../store/errors.js';
import { eventually, failureOf, same } from './store-expect.js';

/** Checks that each get two processes' views of one store. If it cannot be shared, both are the same object. */
export const CLUSTER_CHECKS: Record<string, (one: Cluster, other: Cluster) => Promise<void>> = {
  async 'a conditional write happens whole or not at all'(one, other) {
    await one.writeIf([['a', undefined]], Object.entries({ a: '', b: '1' }));
    for (const expected of [{ a: undefined }, { a: '', b: '2' }, { b: '1', c: '' }]) {
      same('the failure', await failureOf(other.writeIf(Object.entries(expected), [['d', '']])), 'StoreConflict');
    }
    await other.writeIf(Object.entries({ a: '', b: '1' }), Object.entries({ a: undefined, c: '3' }));
    same('the values', await one.store.get(['a', 'b', 'c', 'd']), [undefined, '1', '3', undefined]);
  },

  async 'racing writers lose no update'(one, other) {
    const addOne = async (cluster: Cluster): Promise<void> => {
      const [count] = await cluster.store.get(['count']);
      const write = cluster.writeIf([['count', count]], [['count', String(Number(count ?? 0) + 1)]]);
      if (!(await succeeds(write))) await addOne(cluster);
    };
    await Promise.all(Array.from({ length: 16 }, (_, at) => addOne(at % 2 ? one : other)));
    same('the count', await one.store.get(['count']), ['16']);
    const values = await Promise.all([one, other, one].map((cluster, at) => cluster.putIfAbsent('key', `${at}`)));
    same('the values that racers got', new Set(values).size, 1);
  },

  async 'a notice reaches every subscriber, if its write happened'(one, other) {
    const heard: (string | undefined)[][] = [[], []];
    [one, other].forEach((cluster, at) => cluster.subscribe('news', (text) => heard[at]?.push(text)));
    await failureOf(one.writeIf([['a', 'never']], [], { topic: 'news', text: 'unwritten' }));
    await one.publish('other news', 'elsewhere');
    await one.writeIf([], [['a', '']], { topic: 'news', text: "it's \u0000 🌍" });
    await one.publish('news', 'last');
    await eventually('the last notice came', () => heard.every((texts) => texts.includes('last')));
    for (const texts of heard) same('the notices', texts, ["it's \u0000 🌍", 'last']);
  },

  async 'a key is seen once until its time has passed'(one, other) {
    const now = one.clock.now();
    const firsts = await Promise.all([one, other, one, other].map((cluster) => cluster.once('key', now + 3_600_000)));
    same('how many were first', firsts.filter(Boolean).length, 1);
    same(
      'a key whose time has passed',
      [await one.once('old', now - 1), await other.once('old', now - 1)],
      [true, true],
    );
  },

  async 'each part of a job has one holder, and a fence falls when its part passes on'(one, other) {
    const join = (cluster: Cluster): { leases: Lease[]; held(): number[]; stop(): Promise<void> } => {
      const leases: Lease[] = [];
      const stop = cluster.lease('job', 4, (lease) => void leases.push(lease));
      return { leases, stop, held: () => leases.filter(({ signal }) => !signal.aborted).map(({ part }) => part) };
    };
    const first = join(one);
    await eventually('one process holds all', () => first.held().length === 4);
    for (const { fence } of first.leases) await one.writeIf(fence, []);
    if (other === one) return first.stop().then(() => same('the parts still held', first.held(), []));

    const second = join(other);
    await eventually('they hold half each', () => first.held().length === 2 && second.held().length === 2);
    same('the parts', [...first.held(), ...second.held()].sort(), [0, 1, 2, 3]);
    await first.stop();
    await eventually('the other holds all', () => second.held().length === 4);
    for (const { fence } of first.leases)
      same('a late write', await failureOf(one.writeIf(fence, [])), 'StoreConflict');
  },
};
