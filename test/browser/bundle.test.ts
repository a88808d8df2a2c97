/** The main entry point, as an app's bundler sees the published package. */
import { expect, test } from 'vitest';
import { bundleWithEsbuild, bundleWithVite } from './bundles.js';

/** The target is 120 KB, and bench/browser.js reports how far off it is. This keeps the bundle from growing unnoticed. */
const MAX_GZIPPED_BYTES = 158_000;

test.each([
  ['esbuild', bundleWithEsbuild],
  ['Vite', bundleWithVite],
])('%s bundles it into one script that works, with nothing of Node', async (_, bundle) => {
  const { code, gzippedBytes, warnings, packages } = await bundle();
  expect(warnings).toEqual([]);
  expect(packages).toEqual([
    '@noble/curves',
    '@noble/hashes',
    'eventemitter3',
    'ipaddr.js',
    'multiformats',
    'p-queue',
    'p-timeout',
  ]);
  expect(code).not.toMatch(/["'`]node:|\bBuffer\.|\bprocess\.env/);
  expect(gzippedBytes).toBeLessThanOrEqual(MAX_GZIPPED_BYTES);

  const { generateIdentity, openReplica } = await import(
    `data:text/javascript;base64,${Buffer.from(code).toString('base64')}`
  );
  const replica = await openReplica({ identity: generateIdentity() });
  expect(await (await replica.write({ data: 'hello' })).text()).toBe('hello');
  await replica.close();
});
