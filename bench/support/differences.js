// What it takes to find a few differences between two large stores, by their digests alone.
import assert from 'node:assert/strict';
import { Receiver } from 'ws';
import { openReplica } from '../../dist/index.js';
import { owner } from './chat.js';
import { whileServing } from './commands.js';
import { atDistance } from './distant.js';
import { count, Figure, report } from './figures.js';

export const ROUND_TRIP_MS = 200;
/** TCP's handshake, and the WebSocket's. */
export const OPENING_ROUND_TRIPS = 2;

/**
 * `provider` and `device` are folders that hold the same `messages`, and that no process has open. Each is given half
 * of the `differences`. The link is a new one, so it has no checkpoint, and no log tells it of them.
 */
export async function reportDifferences({ provider, device, messages, differences = 100 }) {
  const each = differences / 2;
  for (const location of [provider, device]) {
    await withReplica(location, async (replica) => {
      for (let at = 0; at < each; at++) await replica.write({ data: `${at} of ${location}` });
    });
  }

  const calls = [];
  const inAll = await whileServing(provider, (url) =>
    atDistance(url, { roundTripMs: ROUND_TRIP_MS, tap: () => noteCalls(calls) }, (proxy) =>
      withReplica(device, async (replica) => {
        const link = replica.sync(proxy.url);
        await link.synced();
        assert.deepEqual([link.status.pulled, link.status.pushed], [each, each]);
        return proxy.roundTrips() - OPENING_ROUND_TRIPS;
      }),
    ),
  );

  const diffs = calls.filter(({ method }) => method === 'replica.diff');
  const digests = [...diffs, ...calls.filter(({ method }) => method === 'replica.roots')];
  assert.ok(diffs.length > 0);
  const kb = digests.reduce((sum, { bytes }) => sum + bytes, 0) / 1_000;
  const finding = Figure.of(`finding ${differences} differences in ${count(messages)}`, 'round trips', diffs.length);
  report(finding, [Figure.of('the limit', 'round trips', 4), { atMost: 1 }]);
  report(Figure.of('its digest traffic', 'KB', kb), [Figure.of('the limit', 'KB', 250), { atMost: 1 }]);
  report(Figure.of('from an open socket until they are moved and the roots match', 'round trips', inAll));
}

export async function withReplica(location, work) {
  const replica = await openReplica({ identity: owner.identity, location });
  try {
    return await work(replica);
  } finally {
    await replica.close();
  }
}

/** Adds each call on one WebSocket to `calls`, with the bytes of its request and its response. */
function noteCalls(calls) {
  const byId = new Map();
  return {
    up: framesTo({ isServer: true }, ({ id, method }, bytes) => calls.push(byId.set(id, { method, bytes }).get(id))),
    down: framesTo({ isServer: false }, ({ id }, bytes) => byId.has(id) && (byId.get(id).bytes += bytes)),
  };
}

/** Reads one direction of a connection. On loopback the HTTP head comes whole in the first chunk. */
function framesTo(options, take) {
  const receiver = new Receiver(options).on('message', (frame) => take(JSON.parse(frame), frame.length));
  let isWebSocket;
  return (chunk) => {
    const start = isWebSocket === undefined ? chunk.indexOf('\r\n\r\n') + 4 : 0;
    isWebSocket ??= /^upgrade: websocket/im.test(chunk.toString('latin1', 0, start));
    // A copy, since the receiver unmasks in place.
    if (isWebSocket) receiver.write(Buffer.from(chunk.subarray(start)));
  };
}
