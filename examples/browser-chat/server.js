// Serves the page, runs a provider, and owns the room. It admits everyone who asks, so it listens on loopback only.
import { once } from 'node:events';
import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { generateIdentity, openReplica } from 'dwn-replica';
import { startProvider } from 'dwn-replica/provider';
import { build } from 'esbuild';
import { definition, protocol } from './protocol.js';

const here = (name) => fileURLToPath(new URL(name, import.meta.url));

async function identityIn(path) {
  await writeFile(path, JSON.stringify(generateIdentity()), { flag: 'wx', mode: 0o600 }).catch((error) => {
    if (error.code !== 'EEXIST') throw error;
  });
  return JSON.parse(await readFile(path, 'utf8'));
}

async function pageFiles() {
  const options = { entryPoints: [here('chat.js')], bundle: true, minify: true, format: 'esm', write: false };
  return new Map([
    ['/', ['text/html', await readFile(here('index.html'))]],
    ['/chat.js', ['text/javascript', (await build(options)).outputFiles[0].contents]],
    ['/offline.js', ['text/javascript', await readFile(here('offline.js'))]],
  ]);
}

/** `providerUrl` is where browsers reach the provider, if that is through a proxy. */
export async function startChat({ data, port = 0, providerPort = 0, providerUrl }) {
  await mkdir(data, { recursive: true });
  const identity = await identityIn(join(data, 'room.json'));
  const provider = await startProvider({ port: providerPort, location: join(data, 'room'), tenants: [identity.uri] });
  const room = await openReplica({ identity });
  const link = room.sync(provider.url);
  await link.synced();
  await room.configureProtocol(definition);
  const { records: topics } = await room.query({ protocol, protocolPath: 'topic' });
  if (topics.length === 0) await room.write({ protocol, protocolPath: 'topic', data: 'Welcome' });

  /** The role lets a member write, and the grants let them sync. */
  async function admit(did) {
    await room.write({ protocol, protocolPath: 'member', recipient: did, data: '' });
    const expires = new Date(Date.now() + 365 * 24 * 3_600_000);
    const grant = (method) => room.grant({ grantee: did, expires, scope: { interface: 'Messages', method, protocol } });
    const grants = (await Promise.all(['Sync', 'Subscribe', 'Read'].map(grant))).map(({ recordId }) => recordId);
    await link.synced();
    return { tenant: room.tenant, provider: providerUrl ?? provider.url, grants };
  }

  const files = await pageFiles();
  const server = createServer(async ({ method, url }, response) => {
    const send = (status, type, body) => response.writeHead(status, { 'content-type': type }).end(body);
    try {
      const { pathname, searchParams } = new URL(url, 'http://127.0.0.1');
      if (files.has(pathname)) return send(200, ...files.get(pathname));
      if (method !== 'POST' || pathname !== '/join') return send(404, 'text/plain', 'Not found');
      send(200, 'application/json', JSON.stringify(await admit(searchParams.get('did') ?? '')));
    } catch (error) {
      send(400, 'text/plain', error.message);
    }
  });
  await once(server.listen(port, '127.0.0.1'), 'listening');

  const close = async () => {
    server.close().closeAllConnections();
    await room.close();
    await provider.close();
  };
  return { url: `http://127.0.0.1:${server.address().port}`, provider, room, close };
}

if (process.argv[1] === here('server.js')) {
  const port = Number(process.env.PORT ?? 8080);
  const { url } = await startChat({ data: 'data/browser-chat', port, providerPort: port && port + 1 });
  console.log(`Open ${url} in two browser profiles.`);
}
