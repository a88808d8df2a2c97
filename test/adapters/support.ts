import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { onTestFinished } from 'vitest';

/**
 * HTTP in front of `target()`, without sockets. `intercept(message, response)` may answer a DWN request itself, and then
 * returns true. `seen` has the messages that came.
 */
export async function openFront(target, intercept = () => false) {
  const seen = [];
  const server = createServer((incoming, response) => {
    const message = JSON.parse(incoming.headers['dwn-request'] ?? '{}').params?.message;
    if (message) seen.push(message);
    if (message && intercept(message, response)) return;
    const { method, headers } = incoming;
    const onward = request(target() + incoming.url, { method, headers: { ...headers, connection: 'close' } });
    onward.on('response', (answer) => answer.pipe(response.writeHead(answer.statusCode, answer.headers)));
    incoming.pipe(onward).on('error', () => response.destroy());
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return { url: `http://127.0.0.1:${server.address().port}`, seen };
}

export const kindOf = ({ descriptor }) => descriptor.interface + descriptor.method;

/** Large enough to be streamed on every side. */
export const largeFile = (seed = 0, size = 1_100_000) =>
  Uint8Array.from({ length: size }, (_, at) => (at * 7 + seed) % 251);

export const isSame = (a, b) => Buffer.from(a).equals(b);
