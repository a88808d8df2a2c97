/** These run on a fresh clone, so they import no package. */
import { spawnSync } from 'node:child_process';
import { chmodSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { LARGE_NURSERY, LATE_OPTIMIZER } from './v8-flags.js';

const root = fileURLToPath(new URL('..', import.meta.url));

const packagesIn = (lockfile) => JSON.parse(readFileSync(lockfile, 'utf8')).packages;

/** npm writes its own list of what it has installed last, so an install that was cut short has none. */
function isInstalled(folder) {
  try {
    const installed = packagesIn(join(folder, 'node_modules', '.package-lock.json'));
    return Object.entries(packagesIn(join(folder, 'package-lock.json'))).every(
      ([path, { version, optional }]) =>
        path === '' || (path in installed ? installed[path].version === version : optional),
    );
  } catch {
    return false;
  }
}

/** What it prints goes to stderr, which leaves stdout to the command that follows. */
function run(command, args, options) {
  const { status, error } = spawnSync(command, args, { stdio: ['ignore', 2, 2], ...options });
  if (error) console.error(`Cannot run ${command}: ${error.message}.`);
  if (status !== 0) process.exit(status ?? 1);
}

export function install(path = '.') {
  const folder = join(root, path);
  if (isInstalled(folder)) return;
  console.error(`Installing the dependencies of ${folder}`);
  run('npm', ['ci', '--include=dev', '--no-audit', '--no-fund'], { cwd: folder, shell: process.platform === 'win32' });
}

export function build(...flags) {
  const tsc = join(root, 'node_modules', 'typescript', 'bin', 'tsc');
  run(process.execPath, [...LATE_OPTIMIZER, ...LARGE_NURSERY, tsc, ...flags], { cwd: root });
  // `npx dwn-replica` runs this very file.
  chmodSync(join(root, 'dist', 'cli', 'main.js'), 0o755);
}
