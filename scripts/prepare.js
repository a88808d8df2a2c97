/** npm runs this before it packs, also for an install from a git URL, and after each install in a checkout. */
import { existsSync } from 'node:fs';

const command = process.env.npm_command;
const hasCompiler = existsSync(new URL('../node_modules/typescript', import.meta.url));

// Whoever runs `npm ci` builds next, and an install without the dev dependencies has asked for no build.
if (['pack', 'publish'].includes(command) || (command !== 'ci' && hasCompiler)) {
  const { build, install } = await import('./build.js');
  if (!hasCompiler) install();
  build('--noCheck');
}
