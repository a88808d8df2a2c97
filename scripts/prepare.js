/** npm runs this before it packs, also for an install from a git URL, and after each install in a checkout. */
import { existsSync } from 'node:fs';

const command = process.env.npm_command;
const isPacking = ['pack', 'publish'].includes(command);
const hasCompiler = existsSync(new URL('../node_modules/typescript', import.meta.url));

// Whoever runs `npm ci` builds next, and an install without the dev dependencies has asked for no build.
if (isPacking || (command !== 'ci' && hasCompiler)) {
  const { build, install } = await import('./build.js');
  if (!hasCompiler) install();
  // An install from a git URL comes here twice, and `--build` sees by the files' times that nothing is left to do.
  build(...(isPacking ? [] : ['--build']), '--noCheck');
}
