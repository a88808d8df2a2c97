// `at verify` on a repository of a million records, against the readers of @atcute and @atproto/repo.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { stat } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { accountOf, cachedRepo } from './support/at-inputs.js';
import { count, Figure, report, timed } from './support/figures.js';

const script = (path) => fileURLToPath(new URL(path, import.meta.url));
const PRINT_PEAK = new URL('support/print-peak.js', import.meta.url).href;
/** A peer that is stopped counts as having finished then. */
const PATIENCE_MS = 40_000;

class Reader {
  constructor(label, args, nodeFlags = []) {
    this.command = [...nodeFlags, '--import', PRINT_PEAK, ...args];
    this.time = new Figure(label, 's');
    this.memory = new Figure(`${label}, peak memory`, 'MB');
  }

  async measure(records, folder) {
    const options = { timeout: PATIENCE_MS, killSignal: 'SIGKILL', env: { ...process.env, TMPDIR: folder } };
    const { seconds, result } = await timed(() =>
      promisify(execFile)(process.execPath, this.command, options).catch((error) => assert(error.killed, error)),
    );
    this.time.add(seconds);
    if (!result)
      return void (this.time.label = this.time.label.replace(/(, stopped unfinished)?$/, ', stopped unfinished'));
    assert.equal(JSON.parse(result.stdout).records, records);
    this.memory.add((Number(result.stderr.trim().split('\n').at(-1)) * 1_024) / 1e6);
  }
}

export async function run({ quick, folder }) {
  const [records, rounds] = quick ? [20_000, 1] : [1_000_000, 3];
  const { preOrder, shuffled } = await cachedRepo(records);
  console.log(`  ${count(records)} records in ${count(Math.round((await stat(preOrder)).size / 1e6))} MB`);

  const verify = (label, file) =>
    new Reader(label, [script('../dist/cli/main.js'), 'at', 'verify', file, '--key', accountOf(0).didKey, '--json']);
  const peer = (label, name) =>
    new Reader(label, [script('../test/at-peers/read-repo.js'), name, preOrder], ['--max-old-space-size=4096']);
  const [ours, oursShuffled] = [verify('at verify', preOrder), verify('at verify, blocks in no order', shuffled)];
  const peers = [peer('@atcute, streaming', 'atcute-stream'), peer('@atcute, from a buffer', 'atcute-buffer')];
  const official = peer('@atproto/repo', 'atproto');
  for (let round = 0; round < rounds; round++) {
    for (const reader of [ours, ...peers]) await reader.measure(records, folder);
  }
  for (const reader of [oursShuffled, official]) await reader.measure(records, folder);

  const limit = [Figure.of('the limit', 'MB', 200), { atMost: 1 }];
  report(ours.time, ...[...peers, official].map(({ time }) => [time, { atMost: 1 }]));
  report(ours.memory, limit);
  report(oursShuffled.time);
  report(oursShuffled.memory, limit);
  for (const { memory } of [...peers, official]) if (memory.samples.length > 0) report(memory);
}
