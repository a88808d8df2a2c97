import fc from 'fast-check';
import { vi } from 'vitest';

// Where test files share a process, each still gets its own helpers, with their hooks and counters.
vi.resetModules();

// Seeded, so that a run repeats. SEED=<n> tries other cases.
fc.configureGlobal({ seed: Number(process.env.SEED ?? 20261225) });
