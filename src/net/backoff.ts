const OF_A_CONNECTION = { firstMs: 250, maxMs: 30_000 };

/**
 * The wait after `failures` failures in a row (the first is 1). `jitter`, in [0, 1), takes up to half of it off,
 * so that clients that lost a server together do not come back together.
 */
export function backoffDelayMs(failures: number, jitter: number, { firstMs, maxMs } = OF_A_CONNECTION): number {
  const full = Math.min(maxMs, firstMs * 2 ** Math.max(0, failures - 1));
  return Math.round(full * (1 - jitter / 2));
}
