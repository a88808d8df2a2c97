// A whole tenant into a new Chromium profile, beside PouchDB with the same messages.
import assert from 'node:assert/strict';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { bundleWithEsbuild, bundleWithVite } from '../test/browser/bundles.js';
import { openSite } from '../test/browser/site.js';
import { hasChromium, launchProfile } from '../test/support/chromium-browser.js';
import { wholeChat } from './support/whole-chat.js';
import { owner } from './support/chat.js';
import { importHistory, statusOf, whileServing } from './support/commands.js';
import { count, Figure, report, timed } from './support/figures.js';
import { cachedHistory, collect, itemsOf } from './support/inputs.js';
import { installPouch, pouchDocument } from './support/pouch.js';

const FULL = { messages: 10_000, rounds: 3 };
const QUICK = { messages: 2_000, rounds: 1 };
/** Its default is 100, which is slower. */
const POUCH_BATCH_SIZE = 1_000;

const sizeOf = (label, { gzippedBytes }) => Figure.of(`gzipped, ${label}`, 'KB', gzippedBytes / 1_000);

export async function run({ quick, folder }) {
  for (const [name, bundle] of Object.entries({ esbuild: bundleWithEsbuild, Vite: bundleWithVite })) {
    const { first, all } = await bundle();
    report(sizeOf(`${name}, to open and sync`, first), [Figure.of('the limit', 'KB', 160), { atMost: 1 }]);
    report(sizeOf(`${name}, all scripts`, all));
  }
  report(sizeOf('esbuild, all in one script', (await bundleWithEsbuild({ splitting: false })).all));
  if (!hasChromium) return console.log('  Skipped: Chromium is missing.');
  installPouch();
  const { startPouchServer } = await import('../test/pouch-peers/server.js');

  const { messages, rounds } = quick ? QUICK : FULL;
  const history = await cachedHistory(wholeChat, { messages, curves: ['Ed25519'] });
  const [source, profile] = [join(folder, 'source'), join(folder, 'profile')];
  await importHistory(history, source);
  const expected = await statusOf(source);
  const docs = (await collect(itemsOf(history), expected.messages)).map(pouchDocument);
  const site = await openSite({ '/page.js': new URL('support/browser-page.js', import.meta.url) });
  const pouchServer = await startPouchServer(docs, site.url);
  console.log(`  ${count(expected.messages)} messages`);

  async function rateOf(name, options, result) {
    const browser = await launchProfile(profile);
    try {
      const [page] = browser.pages();
      await page.goto(site.url);
      const sync = await timed(() => page.evaluate(([name, options]) => globalThis[name](options), [name, options]));
      assert.deepEqual(sync.result, { messages: expected.messages, ...result });
      return expected.messages / sync.seconds;
    } finally {
      await browser.close();
      await rm(profile, { recursive: true });
    }
  }

  const [ours, pouch] = ['pull into Chromium', 'PouchDB on IndexedDB'].map((label) => new Figure(label, 'messages/s'));
  try {
    await whileServing(source, async (url) => {
      for (let round = 0; round < rounds; round++) {
        ours.add(await rateOf('syncReplica', { identity: owner.identity, url }, { root: expected.root }));
        pouch.add(await rateOf('syncPouch', { url: pouchServer.url, batchSize: POUCH_BATCH_SIZE }));
      }
    });
  } finally {
    for (const server of [site, pouchServer]) server.close();
  }
  report(ours, [pouch, { atLeast: 2 }]);
}
