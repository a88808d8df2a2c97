// A provider and a device under a long, mixed load. It fails if the memory of either grows.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { openProxy } from '../test/e2e/proxy.js';
import { count, Figure, report } from './support/figures.js';
import { MB, Measured } from './support/measured.js';

const SAMPLES = 30;
/** The first third is for the compiler and the caches. The second is what the last is held against. */
const THIRD = SAMPLES / 3;
const STEPS_PER_SECOND = 4;
/** What is resident includes LevelDB's write buffer, which at this rate takes most of the run to fill once. */
const MAX_GROWTH = { held: 1.03, rss: 1.25, handles: 1.25 };

export async function run({ quick, folder }) {
  const stepsPerSample = (quick ? 2 : 60) * STEPS_PER_SECOND;
  const provider = await Measured.serve(join(folder, 'provider'));
  const proxy = await openProxy(provider.url);
  const device = new Measured([folder, proxy.url], new URL('support/mixed-load.js', import.meta.url));
  const samples = { provider: [], device: [] };
  try {
    await once(device.child, 'message');
    let due = performance.now();
    for (let sample = 0; sample < SAMPLES; sample++) {
      for (let step = 0; step < stepsPerSample; step++) {
        await sleep((due += 1_000 / STEPS_PER_SECOND) - performance.now());
        if (step % 40 === 1) proxy.reset();
        await device.ask('step', 'stepped');
      }
      // Each sample is of the same moment: all links in sync, and no subscription open.
      await device.ask('settle', 'settled');
      samples.provider.push(await provider.measure());
      samples.device.push(await device.measure());
    }
    const done = Object.entries(await device.ask('settle', 'settled'));
    console.log(`  ${done.map(([what, times]) => `${count(times)} ${what}`).join(', ')}`);
  } finally {
    await Promise.all([device.stop(), provider.stop(), proxy.close()]);
  }

  const grown = Object.entries(samples).flatMap(([name, all]) => growthOf(name, all));
  // In a short run the compiler is still at work.
  if (!quick) assert.deepEqual(grown, [], `These have grown: ${grown.join('; ')}.`);
}

function growthOf(name, all) {
  const thirds = (what, unit, valueOf) =>
    ['second', 'last'].map((third, at) => {
      const figure = new Figure(`${name}, ${what} in the ${third} third`, unit);
      for (const sample of all.slice((at + 1) * THIRD, (at + 2) * THIRD)) figure.add(valueOf(sample));
      return figure;
    });
  return [
    [thirds('held', 'MB', ({ held }) => held / MB), MAX_GROWTH.held],
    [thirds('resident', 'MB', ({ rss }) => rss / MB), MAX_GROWTH.rss],
    [thirds('open', 'handles', ({ handles }) => handles), MAX_GROWTH.handles],
  ].flatMap(([[before, after], atMost]) => (report(after, [before, { atMost }]) ? [] : after.label));
}
