// Runs delivery in the simulator at full size. docs/simulator.md is its manual.
import { parseArgs } from 'node:util';
import { checkCounts, runStory } from '../test/sim/delivery-story.js';

const DEFAULTS = { seed: 1, participants: 5_000, providers: 100, followers: 500, steps: 10 };

const options = Object.fromEntries(
  Object.entries(DEFAULTS).map(([name, value]) => [name, { type: 'string', default: String(value) }]),
);
const sizes = Object.fromEntries(
  Object.entries(parseArgs({ options }).values).map(([name, text]) => [name, Number(text)]),
);
if (!Object.values(sizes).every((size) => Number.isSafeInteger(size) && size > 0)) {
  console.error(
    `Usage: npm run soak:delivery -- ${Object.keys(DEFAULTS)
      .map((name) => `[--${name} N]`)
      .join(' ')}`,
  );
  process.exit(2);
}

const counts = await runStory({ ...sizes, log: console.error });
console.log({ ...sizes, ...counts });
checkCounts(counts, sizes.providers);
console.log('Everyone has ended with exactly what they may read.');
