import { vi } from 'vitest';

/** Repeats the check until it passes. The limit is only for a test that fails, so it leaves room for a busy machine. */
export const eventually = (check, interval = 15) => vi.waitFor(check, { timeout: 60_000, interval });
