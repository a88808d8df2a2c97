// Preloaded: prints the process's peak memory in KiB on stderr as it exits.
import { existsSync, readFileSync } from 'node:fs';

const STATUS = '/proc/self/status';

process.on('exit', () => {
  // On Linux, maxRSS starts from the size of the parent.
  const own = existsSync(STATUS) && /VmHWM:\s*(\d+)/.exec(readFileSync(STATUS, 'utf8'))?.[1];
  console.error(own || process.resourceUsage().maxRSS);
});
