import fc from 'fast-check';
import { expect, test } from 'vitest';
import { backoffDelayMs } from '../../src/net/retry.js';

test('the delay doubles up to its cap', () => {
  const delays = [0, 1, 2, 3, 7, 8, 5000].map((failures) => backoffDelayMs(failures, 0));
  expect(delays).toEqual([250, 250, 500, 1000, 16_000, 30_000, 30_000]);
});

test('jitter takes off at most half', () => {
  expect(backoffDelayMs(3, 0.5)).toBe(750);
  fc.assert(
    fc.property(fc.nat(20), fc.double({ min: 0, max: 1, maxExcluded: true, noNaN: true }), (failures, jitter) => {
      const share = backoffDelayMs(failures, jitter) / backoffDelayMs(failures, 0);
      return share >= 0.5 && share <= 1;
    }),
  );
});

test('a wait that the remote asks for is added, up to an hour', () => {
  const delays = [-5, 0, 2_000, 1e12].map((retryAfterMs) => backoffDelayMs(2, 0, { retryAfterMs }));
  expect(delays).toEqual([500, 500, 2_500, 3_600_500]);
});
