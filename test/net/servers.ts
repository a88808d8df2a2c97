import dns from 'node:dns';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { onTestFinished, vi } from 'vitest';
import { WebSocketServer } from 'ws';
import { WEBSOCKET_OPTIONS } from '../../src/net/socket/websocket.node.js';

/** Runs any server on loopback until the test ends. */
export async function listen(server) {
  const connections = [];
  server.on('connection', (connection) => connections.push(connection.on('error', () => {})));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    for (const connection of connections) connection.destroy();
    server.close();
  });
  const { port } = server.address();
  return { server, port, connections, url: `http://127.0.0.1:${port}/` };
}

export const serveHttp = (handler) => listen(createServer({ maxHeaderSize: 1 << 20 }, handler));

export function serveWebSocket(onSocket, options = {}) {
  const server = createServer();
  new WebSocketServer({ server, ...WEBSOCKET_OPTIONS, ...options }).on('connection', onSocket);
  return listen(server);
}

export const redirectTo = (location, status = 307) =>
  serveHttp((_request, response) => response.writeHead(status, { location }).end());

/** Answers name look-ups from `names` until the test ends, so that none leaves the process. */
export function fakeDns(names) {
  const spy = vi.spyOn(dns, 'lookup').mockImplementation((name, options, done) => {
    const addresses = names[name]?.map((address) => ({ address, family: address.includes(':') ? 6 : 4 }));
    process.nextTick(() => {
      if (!addresses) done(Object.assign(new Error('no such name'), { code: 'ENOTFOUND' }));
      else if (options.all) done(null, addresses);
      else done(null, addresses[0].address, addresses[0].family);
    });
  });
  onTestFinished(() => spy.mockRestore());
}

/** Lets pending I/O on loopback run. Works under fake timers. */
export async function turns(count = 20) {
  for (let turn = 0; turn < count; turn++) await new Promise((next) => setImmediate(next));
}

export function fakeTimers() {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval'] });
  onTestFinished(() => vi.useRealTimers());
}

export function record(socket) {
  const frames = [];
  const closed = new Promise((resolve) => socket.listen({ frame: (frame) => frames.push(frame), closed: resolve }));
  return { frames, closed };
}
