// A TCP proxy on loopback that counts what crosses it, and can stall and cut connections. The benchmarks use it too.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';

const HOST = '127.0.0.1';

/** `up` is towards the provider at `url`, and `down` is from it. */
export async function openProxy(url) {
  const sockets = new Set();
  let port = url && new URL(url).port;
  let bytes = { up: 0, down: 0 };
  let limit;
  let trap;

  function relay(from, to, direction) {
    sockets.add(from);
    from.on('data', (chunk) => {
      if (limit?.direction === direction && bytes[direction] >= limit.bytes) return limit.reached();
      if (trap && chunk.includes(trap.text)) return trap.caught(from);
      bytes[direction] += chunk.length;
      to.write(chunk);
    });
    // A killed process resets its connections. The other end learns of it from the close that follows.
    from.on('error', () => undefined);
    from.on('close', () => {
      sockets.delete(from);
      // A stalled socket would never notice that its own peer has left too.
      to.resume().end();
    });
  }

  const server = createServer({ noDelay: true }, (client) => {
    if (port === undefined) return void client.destroy();
    const provider = connect({ host: HOST, port, noDelay: true });
    relay(client, provider, 'up');
    relay(provider, client, 'down');
  });
  await once(server.listen(0, HOST), 'listening');

  return {
    url: `http://${HOST}:${server.address().port}`,
    bytes: () => ({ ...bytes }),
    /** Passes about this many bytes in one direction, and loses the rest. Resolves when it starts to. */
    stallAfter: (direction, count) => new Promise((reached) => (limit = { direction, bytes: count, reached })),
    /** Loses the next chunk that has this text, and gives the connection that sent it. */
    catchNext: (text) => new Promise((caught) => (trap = { text, caught })).finally(() => (trap = undefined)),
    /** Each open connection, once for each direction. `pause()` stalls it, and `destroy()` cuts it. */
    sockets: () => [...sockets],
    /** For new connections. Without a URL they are refused, for the port of a dead provider may go to anyone. */
    aimAt(newUrl) {
      port = newUrl && new URL(newUrl).port;
    },
    /** Cuts all connections, ends a stall and counts from zero. */
    reset() {
      for (const socket of sockets) socket.destroy();
      bytes = { up: 0, down: 0 };
      limit = undefined;
    },
    async close() {
      for (const socket of sockets) socket.destroy();
      await once(server.close(), 'close');
    },
  };
}
