import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { Turnstile } from '../../src/wire/turnstile.js';

async function crowd(size) {
  const timers = new Set();
  const turnstile = new Turnstile({ after: (_, action) => (timers.add(action), () => timers.delete(action)) });
  const inside = [];
  for (let at = 0; at < size; at++) void turnstile.enter().then((leave) => inside.push({ at, leave }));
  await setImmediate();
  return { inside, timers };
}

test('four are let in at a time, in order, and leaving twice frees one place', async () => {
  const { inside, timers } = await crowd(6);
  expect(inside).toHaveLength(4);
  inside[2].leave();
  inside[2].leave();
  await setImmediate();
  expect(inside.map(({ at }) => at)).toEqual([0, 1, 2, 3, 4]);
  inside[0].leave();
  expect(timers.size).toBe(0);
});

test('those who stay hold the others up only until the timer', async () => {
  const { inside, timers } = await crowd(10);
  for (const expected of [8, 10]) {
    [...timers][0]();
    await setImmediate();
    expect(inside).toHaveLength(expected);
  }
});
