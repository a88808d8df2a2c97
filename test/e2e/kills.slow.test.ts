import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { run } from '../support/cli.js';
import { hasPostgres } from '../support/postgres-server.js';
import { describeIf } from '../support/shared.js';

const main = fileURLToPath(new URL('kills/run.js', import.meta.url));

test('kill -9 at random moments, behind a faulty proxy, loses nothing acknowledged', { timeout: 400_000 }, async () => {
  const { code, stdout, stderr } = await run([4], { main });
  expect(code, stderr).toBe(0);
  expect(stdout).toMatch(/kills of a device[^]*kills of a provider[^]*1 {2}tenants converged\n4 kills/);
});

describeIf(hasPostgres, 'PostgreSQL', 'with the provider on PostgreSQL', () => {
  test.each([
    ['sync', 'a synchronous'],
    ['async', 'an asynchronous'],
  ])('a %s failover under load, among kills, loses nothing acknowledged', { timeout: 400_000 }, async (mode, kind) => {
    const { code, stdout, stderr } = await run([6, mode], { main });
    expect(code, stderr).toBe(0);
    expect(stdout).toMatch(new RegExp(`failovers to ${kind} standby[^]*1 {2}tenants converged\\n6 kills`));
  });
});
