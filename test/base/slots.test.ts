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
