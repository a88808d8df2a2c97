// node bench/run.js [name…] [--quick]. README.md has the methods.
import { mkdir, mkdtemp, rm } from 'node:fs/promises';
import { availableParallelism, cpus } from 'node:os';
import { join } from 'node:path';
import { CACHE } from './support/inputs.js';

const NAMES = [
  'cold-sync',
  'late-removal',
  'scoped-sync',
  'large-record',
  'many-links',
  'many-tenants',
  'postgres',
  'delivery',
  'browser',
  'at-commits',
  'at-repo',
  'at-consumer',
];
/** These run only when they are named. */
const LONG = ['endurance'];

const quick = process.argv.includes('--quick');
const asked = process.argv.slice(2).filter((argument) => argument !== '--quick');
if (!asked.every((name) => [...NAMES, ...LONG].includes(name))) {
  console.error(`Usage: node bench/run.js [${[...NAMES, ...LONG].join('] [')}] [--quick]`);
  process.exit(2);
}

console.log(`Node ${process.version}, ${availableParallelism()} cores (${cpus()[0]?.model})`);
if (quick) console.log('Quick sizes: these show that the benchmarks run. Their figures mean little.');

await mkdir(CACHE, { recursive: true });
for (const name of asked.length > 0 ? asked : NAMES) {
  console.log(`\n${name}`);
  // Not in the system's temporary folder, which may be in memory.
  const folder = await mkdtemp(join(CACHE, 'stores-'));
  try {
    const { run } = await import(`./${name}.js`);
    await run({ quick, folder });
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}
