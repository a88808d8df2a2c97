/** The real `@web5/dwn-server`, in this process and on loopback. */
import { Server } from 'node:http';
import { fileURLToPath } from 'node:url';
import { DidDht, DidJwk, DidKey, UniversalResolver } from '@web5/dids';
import { config as defaults } from './node_modules/@web5/dwn-server/dist/esm/src/config.js';
import { DwnServer } from './node_modules/@web5/dwn-server/dist/esm/src/dwn-server.js';
import { removeProcessHandlers } from './node_modules/@web5/dwn-server/dist/esm/src/process-handlers.js';
import './gateway.js';

export { useGateway } from './gateway.js';

/** The server takes a port but no host, and would listen on every interface. */
async function onLoopback(start) {
  Server.prototype.listen = function (...args) {
    const [port, listening] = args;
    const hostless = args.length === 2 && typeof port === 'number' && typeof listening === 'function';
    return Object.getPrototypeOf(Server.prototype).listen.apply(this, hostless ? [port, '127.0.0.1', listening] : args);
  };
  try {
    await start();
  } finally {
    delete Server.prototype.listen;
  }
}

/** Keeps its tenants in `folder`. To restart it, pass the same `folder` and `port`. `config` is the server's own. */
export async function startDwnServer({ folder, port = 0, config }) {
  const level = `level://${folder}`;
  const server = new DwnServer({
    didResolver: new UniversalResolver({ didResolvers: [DidDht, DidJwk, DidKey] }),
    config: {
      ...defaults,
      serverName: '@web5/dwn-server',
      packageJsonPath: fileURLToPath(new URL('node_modules/@web5/dwn-server/package.json', import.meta.url)),
      logLevel: 'silent',
      port,
      messageStore: level,
      dataStore: level,
      eventLog: level,
      resumableTaskStore: level,
      ...config,
    },
  });
  await onLoopback(() => server.start());
  // They would swallow a test's unhandled errors.
  removeProcessHandlers(server.processHandlers);
  const address = server.httpServer.address();
  return {
    url: `http://${address.address}:${address.port}`,
    port: address.port,
    server,
    async close() {
      // It waits for its clients to leave, and takes new ones until its stores are closed.
      const cut = () => {
        server.httpServer.closeAllConnections();
        for (const client of server.wsServer?.clients ?? []) client.terminate();
      };
      cut();
      const again = setInterval(cut, 20);
      await server.stop().finally(() => clearInterval(again));
    },
  };
}
