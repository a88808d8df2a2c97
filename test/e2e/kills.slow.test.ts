import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { run } from '../support/cli.js';

const main = fileURLToPath(new URL('kills/run.js', import.meta.url));

test('kill -9 at random moments, behind a faulty proxy, loses nothing acknowledged', { timeout: 400_000 }, async () => {
  const { code, stdout, stderr } = await run([4], { main });
  expect(code, stderr).toBe(0);
  expect(stdout).toMatch(/kills of a device[^]*kills of a provider[^]*1 {2}tenants converged\n4 kills/);
});
