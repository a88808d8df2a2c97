// One write at a time, until the other replica's app is told of it, beside what no design could do without.
import assert from 'node:assert/strict';
import { generateKeyPairSync, randomBytes, sign, verify } from 'node:crypto';
import { once } from 'node:events';
import { appendFileSync, closeSync, fsyncSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { WebSocket } from 'ws';
import { openReplica } from '../dist/index.js';
import { CHAT, definition, owner } from './support/chat.js';
import { Figure, report, timed } from './support/figures.js';
import { nowMs, timedWrite } from './support/live-write.js';
import { Measured } from './support/measured.js';

const FULL = { warmUp: 1_000, writes: 500 };
const QUICK = { warmUp: 20, writes: 50 };
/** Between two measurements, so that each finds both processes at rest. */
const REST_MS = 3;
const MESSAGE = randomBytes(1_300);
const SIGNED_BYTES = 400;

export async function run({ quick, folder }) {
  const { warmUp, writes } = quick ? QUICK : FULL;
  const peer = new Measured([join(folder, 'provider')], new URL('support/live-peer.js', import.meta.url));
  const device = await openReplica({ identity: owner.identity, location: join(folder, 'device') });
  const file = openSync(join(folder, 'appended'), 'a');
  try {
    const { url, echoUrl } = await peer.next('urls');
    const echo = new WebSocket(echoUrl);
    await once(echo, 'open');
    await device.configureProtocol(definition);
    const thread = await device.write({ protocol: CHAT, protocolPath: 'thread', data: 'A thread' });
    const link = device.sync(url);
    await link.synced();
    const post = () => ({ parentContextId: thread.contextId, data: randomBytes(20).toString('hex') });

    const { publicKey, privateKey } = generateKeyPairSync('ed25519');
    const content = MESSAGE.subarray(0, SIGNED_BYTES);
    const signature = sign(null, content, privateKey);
    const parts = {
      'a round trip': () => (echo.send(MESSAGE), once(echo, 'message')),
      'an fsync': () => (appendFileSync(file, MESSAGE), fsyncSync(file)),
      'a signature check': () => assert.ok(verify(null, content, publicKey, signature)),
    };

    /** `exchange` gives when one record's write began, and when it was seen. */
    async function measure(label, exchange) {
      const [live, trip, fsync, check] = [label, ...Object.keys(parts)].map((name) => new Figure(name, 'ms'));
      for (let done = 0; done < warmUp; done++) await exchange();
      for (let done = 0; done < writes; done++) {
        await sleep(REST_MS);
        const [seen, written] = await exchange();
        assert.equal(seen.recordId, written.recordId);
        live.add(seen.atMs - written.atMs);
        for (const part of [trip, fsync, check]) {
          await sleep(REST_MS);
          part.add((await timed(parts[part.label])).seconds * 1_000);
        }
      }
      const least = trip.median + 2 * fsync.median + 2 * check.median;
      report(live, [Figure.of('a round trip, two fsyncs and two checks', 'ms', least), { atMost: 3 }]);
      for (const part of [trip, fsync, check]) report(part);
    }

    await peer.ask({ listen: true }, 'listening');
    await measure('from a device to its provider', () => Promise.all([peer.next('seen'), timedWrite(device, post())]));
    await peer.ask({ listen: false }, 'listening');
    let see;
    device.subscribe({}, ({ recordId }) => see({ recordId, atMs: nowMs() }));
    await measure('from a provider to its device', () =>
      Promise.all([new Promise((resolve) => (see = resolve)), peer.ask({ write: post() }, 'written')]),
    );
    await link.synced();
    assert.deepEqual([link.status.pushed, link.status.pulled], [warmUp + writes + 2, warmUp + writes]);
  } finally {
    closeSync(file);
    await device.close();
    await peer.stop();
  }
}
