/**
 * The official PDS and PLC directory, on loopback, knowing of no other service. This package gives the PDS libsql in
 * place of better-sqlite3: it has the same interface, and needs no compiler.
 */
import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { createRequire } from 'node:module';
import { join } from 'node:path';

const require = createRequire(import.meta.url);
const { PDS, envToCfg, envToSecrets, scripts } = require('@atproto/pds');
const { Secp256k1Keypair } = createRequire(require.resolve('@atproto/pds'))('@atproto/crypto');
const { Database, PlcServer } = require('@did-plc/server');

// The one difference that the PDS meets: libsql gives a BLOB as an ArrayBuffer.
const statement = Object.getPrototypeOf(new (require('better-sqlite3'))(':memory:').prepare('select 1'));
const { all } = statement;
const asBuffer = ([name, value]) => [name, value instanceof ArrayBuffer ? Buffer.from(value) : value];
statement.all = function (...parameters) {
  return all.apply(this, parameters).map((row) => Object.fromEntries(Object.entries(row).map(asBuffer)));
};

const PASSWORD = 'a password for tests';

/** Left to themselves, both servers listen on every interface. */
async function onLoopback() {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  return { server, port, url: `http://127.0.0.1:${port}` };
}

export async function startPds(folder) {
  const [plc, home] = [await onLoopback(), await onLoopback()];
  plc.server.on('request', PlcServer.create({ db: Database.mock() }).app);

  const rotationKey = await Secp256k1Keypair.create({ exportable: true });
  const env = {
    devMode: true,
    port: home.port,
    dataDirectory: folder,
    blobstoreDiskLocation: join(folder, 'blobs'),
    didPlcUrl: plc.url,
    serviceHandleDomains: ['.test'],
    inviteRequired: false,
    adminPassword: PASSWORD,
    jwtSecret: PASSWORD,
    plcRotationKeyK256PrivateKeyHex: Buffer.from(await rotationKey.export()).toString('hex'),
  };
  const config = envToCfg(env);
  config.service.publicUrl = config.oauth.issuer = home.url;
  const pds = await PDS.create(config, envToSecrets(env));
  const { ctx } = pds;
  // The port was held until now, because the PDS has to know it in advance.
  await once(home.server.close(), 'close');
  const listenAnywhere = pds.app.listen.bind(pds.app);
  pds.app.listen = (port) => listenAnywhere(port, '127.0.0.1');
  await pds.start();

  async function call(method, input, token) {
    const response = await fetch(`${home.url}/xrpc/com.atproto.${method}`, {
      method: 'POST',
      headers: {
        ...(input && { 'content-type': 'application/json' }),
        ...(token && { authorization: `Bearer ${token}` }),
      },
      body: input && JSON.stringify(input),
    });
    const text = await response.text();
    if (!response.ok) throw new Error(`${method}: ${text}`);
    return text && JSON.parse(text);
  }

  async function createAccount(name) {
    const form = { handle: `${name}.test`, email: `${name}@example.com`, password: PASSWORD };
    const { did, accessJwt } = await call('server.createAccount', form);
    const at = (path) => ({ repo: did, collection: path.split('/')[0], rkey: path.split('/')[1] });
    return {
      did,
      put: (path, record) => call('repo.putRecord', { ...at(path), record, validate: false }, accessJwt),
      remove: (path) => call('repo.deleteRecord', at(path), accessJwt),
      deactivate: () => call('server.deactivateAccount', {}, accessJwt),
      activate: () => call('server.activateAccount', undefined, accessJwt),
      /** A new signing key, published as the PDS's operator would. */
      async rotateKey() {
        const key = await Secp256k1Keypair.create({ exportable: true });
        await writeFile((await ctx.actorStore.getLocation(did)).keyLocation, await key.export());
        await scripts['rotate-keys'](ctx, [did]);
      },
      /** Paths and CIDs, by the PDS's own index. */
      async records(collection) {
        const query = new URLSearchParams({ repo: did, collection, limit: '100' });
        const { records } = await (await fetch(`${home.url}/xrpc/com.atproto.repo.listRecords?${query}`)).json();
        return Object.fromEntries(records.map(({ uri, cid }) => [uri.slice(`at://${did}/`.length), cid]));
      },
    };
  }

  return {
    url: home.url,
    plcUrl: plc.url,
    addresses: [plc.server.address().address, pds.server.address().address],
    createAccount,
    lastSeq: () => ctx.sequencer.curr(),
    /** The PDS polls for its own events, up to a second late. Until then, even a new subscriber gets them. */
    async announced() {
      while (ctx.sequencer.lastSeen < (await ctx.sequencer.curr())) await once(ctx.sequencer, 'events');
    },
    /** Makes a gap: the newest event is gone from the stream's history. */
    async loseLastEvent() {
      const seq = await ctx.sequencer.curr();
      await ctx.sequencer.db.db.deleteFrom('repo_seq').where('seq', '=', seq).execute();
    },
    async stop() {
      await pds.destroy();
      plc.server.close().closeAllConnections();
    },
  };
}
