import { expect, test } from 'vitest';
import { Slots } from '../../src/base/slots.js';

test('tasks start in order, as slots come free, also after a failure', async () => {
  const [slots, started, ends] = [new Slots(2), [], []];
  const run = (name) =>
    slots.run(() => new Promise((resolve, reject) => (started.push(name), ends.push({ resolve, reject }))));
  const results = ['a', 'b', 'c', 'd'].map(run);
  expect(started).toEqual(['a', 'b']);
  ends[1].reject(new Error('b failed'));
  await expect(results[1]).rejects.toThrow('b failed');
  results.push(run('e'));
  expect(started).toEqual(['a', 'b', 'c']);
  for (const at of [0, 2, 3, 4]) expect(await (ends[at].resolve(at), results[at])).toBe(at);
  ['f', 'g', 'h'].forEach(run);
  expect(started.join('')).toBe('abcdefg');
});

test('a task that leaves, or stays past its limit, frees one slot and no more', async () => {
  const [slots, timers, tasks] = [new Slots(1), new Set(), []];
  const clock = { after: (_, action) => (timers.add(action), () => timers.delete(action)) };
  const results = [0, 1, 2, 3].map(() =>
    slots.runBriefly(clock, 20, (leave) => new Promise((end) => tasks.push({ leave, end }))),
  );
  tasks[0].leave();
  tasks[0].end('first');
  expect(await results[0]).toBe('first');
  expect([tasks.length, timers.size]).toEqual([2, 1]);
  for (const timer of [...timers]) timer();
  tasks[1].end('second');
  await results[1];
  expect(tasks).toHaveLength(3);
});
