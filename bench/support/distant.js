// A TCP proxy on loopback that puts a provider a long way off, and counts the round trips that are made to it.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';

const HOST = '127.0.0.1';

/**
 * Calls `work` with a proxy to the provider at `url`. Bytes take half of `roundTripMs` each way, and a new connection
 * one round trip more, as TCP's handshake does. Bandwidth is not limited.
 *
 * `proxy.roundTrips()` is the longest chain so far in which the client sent something, and was then sent something.
 * `tap()` is called for each connection, and gives `{ up, down }`, which see its chunks.
 */
export async function atDistance(url, { roundTripMs, tap }, work) {
  const sockets = new Set();
  /** The number of the latest round trip that has reached each end. */
  const reached = { provider: 0, client: 0 };

  function relay(from, to, { opensAtMs = 0, leaving, arrived, see }) {
    const underWay = [];
    function deliver() {
      while (underWay[0]?.dueMs <= performance.now()) {
        const { chunk, trip } = underWay.shift();
        if (!chunk) return void to.end();
        arrived(trip);
        to.write(chunk);
      }
      if (underWay.length > 0) setTimeout(deliver, underWay[0].dueMs - performance.now());
    }
    function send(chunk) {
      const dueMs = Math.max(performance.now(), opensAtMs) + roundTripMs / 2;
      if (underWay.push({ chunk, dueMs, trip: leaving() }) === 1) deliver();
    }
    sockets.add(from);
    from.on('data', (chunk) => (send(chunk), see?.(chunk)));
    from.on('error', () => undefined).on('close', () => (sockets.delete(from), send(undefined)));
  }

  const server = createServer({ noDelay: true }, (client) => {
    const provider = connect({ host: HOST, port: new URL(url).port, noDelay: true });
    const { up, down } = tap?.() ?? {};
    const handshake = reached.client + 1;
    relay(client, provider, {
      opensAtMs: performance.now() + roundTripMs,
      leaving: () => Math.max(handshake, reached.client) + 1,
      arrived: (trip) => (reached.provider = Math.max(reached.provider, trip)),
      see: up,
    });
    relay(provider, client, {
      leaving: () => reached.provider,
      arrived: (trip) => (reached.client = Math.max(reached.client, trip)),
      see: down,
    });
  });
  await once(server.listen(0, HOST), 'listening');
  try {
    return await work({ url: `http://${HOST}:${server.address().port}`, roundTrips: () => reached.client });
  } finally {
    for (const socket of sockets) socket.destroy();
    await once(server.close(), 'close');
  }
}
