// The memory that one large record takes on its way, on each side and in each direction.
import assert from 'node:assert/strict';
import { rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { owner } from './support/chat.js';
import { command, statusOf } from './support/commands.js';
import { Figure, report } from './support/figures.js';
import { MB, Measured } from './support/measured.js';

const LIMIT = Figure.of('the limit', 'MB', 200);

const show = (label, bytes) => report(Figure.of(label, 'MB', bytes / MB), [LIMIT, { atMost: 1 }]);

export async function run({ quick, folder }) {
  const size = quick ? 20 * MB : 2 ** 30;
  const [identity, full, empty] = ['identity.json', 'full', 'empty'].map((name) => join(folder, name));
  await writeFile(identity, JSON.stringify(owner.identity), { mode: 0o600 });
  show('write', await new Measured([full, size], new URL('support/write-record.js', import.meta.url)).peak());
  const { root } = await statusOf(full);

  for (const [direction, served, synced] of [
    ['pull', full, empty],
    ['push', empty, full],
  ]) {
    const provider = await Measured.serve(served);
    const device = new Measured(['sync', provider.url, '--identity', identity, '--data', synced]);
    show(`${direction}, the device`, await device.peak().finally(() => provider.stop()));
    show(`${direction}, the provider`, await provider.peak());

    const copy = await statusOf(empty);
    assert.deepEqual([copy.root, copy.missingData.count], [root, 0]);
    assert.ok((await command('check', '--data', empty)).ok);
    await rm(empty, { recursive: true });
  }
}
