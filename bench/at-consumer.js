// `at tail` as a process: its memory while it backfills one large repository, and how fast it follows a stream.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import { rm } from 'node:fs/promises';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { WebSocketServer } from 'ws';
import { decodeFrame } from '../dist/atproto/firehose/frames.js';
import { streamShape, whileHosting } from './support/at-host.js';
import { accountOf, cachedRepo, cachedStream, framesIn } from './support/at-inputs.js';
import { count, Figure, report, timed } from './support/figures.js';
import { MB, Measured } from './support/measured.js';

const LIMIT = Figure.of('the limit', 'MB', 400);

/** Runs `at tail` until it has printed that many lines. */
async function tail(folder, lines, url, ...flags) {
  const data = join(folder, 'tail');
  const running = new Measured(['at', 'tail', url, '--data', data, ...flags]);
  let printed = 0;
  const { seconds, result: bytes } = await timed(() => {
    running.child.stdout.removeAllListeners('data').on('data', (chunk) => {
      for (let at = -1; (at = chunk.indexOf('\n', at + 1)) >= 0;) if (++printed === lines) void running.stop();
    });
    return running.peak();
  });
  assert.equal(printed, lines);
  await rm(data, { recursive: true });
  return { seconds, megabytes: bytes / MB };
}

/** Calls `work` with the URL of a service that has this one repository, and nothing on its stream. */
async function whileServing(car, work) {
  const server = createServer((_, response) => createReadStream(car).pipe(response));
  new WebSocketServer({ server });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  try {
    return await work(`http://127.0.0.1:${server.address().port}`);
  } finally {
    server.close().closeAllConnections();
  }
}

export async function run({ quick, folder }) {
  const records = quick ? 20_000 : 1_000_000;
  const { sizes, commits } = streamShape(quick);
  const stream = await cachedStream(sizes, commits);
  const changes = (await framesIn(stream)).reduce((sum, frame) => sum + decodeFrame(frame).body.ops.length, 0);
  const { preOrder, shuffled } = await cachedRepo(records);

  await whileHosting(stream, sizes.length, async (host) => {
    const { seconds } = await tail(folder, changes, host, '--plc', host, '--no-backfill');
    report(Figure.of('live commits', 'a second', commits / seconds));
    for (const [order, car] of Object.entries({ 'pre-order': preOrder, 'no order': shuffled })) {
      const { seconds, megabytes } = await whileServing(car, (url) =>
        tail(folder, records, url, '--plc', host, '--did', accountOf(0).did),
      );
      const label = `backfill of ${count(records)} records in ${order}`;
      report(Figure.of(label, 'MB', megabytes), [LIMIT, { atMost: 1 }]);
      report(Figure.of(label, 'records a second', records / seconds));
    }
  });
}
