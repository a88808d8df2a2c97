import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { alice, write } from '../support/cast.js';
import { run, serve, tempFolder } from '../support/cli.js';
import { filesOf, openFolder } from '../support/damage.js';

/** A folder with three notes in its log. */
async function folderOfNotes() {
  const data = tempFolder();
  const host = await openFolder(data);
  for (let at = 0; at < 3; at++) await (await host.tenant(alice.did)).accept([await write(alice, at)]);
  await host.close();
  return data;
}

test('a folder that will not open names check --repair, which opens it', async () => {
  const data = await folderOfNotes();
  rmSync(filesOf(data, 'manifest')[0]);
  expect(await run(['check', '--data', data])).toMatchObject({ code: 1, stderr: expect.stringContaining('--repair') });
  const { code, json } = await run(['check', '--repair', '--json', '--data', data]);
  expect(code).toBe(0);
  expect(json).toMatchObject({ ok: true, messages: 3 });
  expect(json.repaired[0]).toMatchObject({ code: 'CheckDamage', cause: expect.stringContaining('manifest') });
});

test('a provider starts on a damaged log, and says so in its log, its metrics and status', async () => {
  const data = await folderOfNotes();
  const [log] = filesOf(data, 'log');
  const bytes = readFileSync(log);
  writeFileSync(log, bytes.fill(0, bytes.length >> 1, (bytes.length >> 1) + 9));

  const provider = await serve(['--data', data, '--tenant', alice.did], {
    env: { DWN_REPLICA_ADMIN_TOKEN: 'a'.repeat(32) },
  });
  await provider.printed(/"errorCode":"StoreCorrupt".*writes are lost from the log/);
  const { stdout } = await run(['status', '--data', data]);
  expect(stdout).toMatch(/Damage was last found at .*writes are lost/);
  expect(stdout).toMatch(/serves +2 messages[^]*damage +at [^]*1 message had to be fetched again/);
  const metrics = await fetch(`${provider.url}/metrics`, { headers: { authorization: `Bearer ${'a'.repeat(32)}` } });
  expect(await metrics.text()).toContain('dwn_store_damage_total{kind="rows"} 1');
  await provider.stop();
});
