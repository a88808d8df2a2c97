import { existsSync, readFileSync } from 'node:fs';

const STATUS = '/proc/self/status';

/** The most KiB that this process has had resident. On Linux, `maxRSS` starts from the size of the parent. */
export function peakKib() {
  const own = existsSync(STATUS) && /VmHWM:\s*(\d+)/.exec(readFileSync(STATUS, 'utf8'))?.[1];
  return Number(own || process.resourceUsage().maxRSS);
}
