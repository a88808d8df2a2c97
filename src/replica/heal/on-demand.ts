/** `check` and `check --repair`. The scrub shares their code, so a static import would put it in a browser's first scripts. */
import type { CheckReport } from '../check/check.js';
import type { Host } from '../host.js';

type Steps = AsyncGenerator<{ fraction: number } | CheckReport, void>;

export async function* checkHost(host: Host, firstEvent?: number): Steps {
  yield* (await import('../check/check.js')).checkHost(host, firstEvent);
}

export async function* repairHost(host: Host, firstEvent?: number): Steps {
  yield* (await import('./repair.js')).repairHost(host, firstEvent);
}
