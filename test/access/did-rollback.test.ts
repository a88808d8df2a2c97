import { once } from 'node:events';
import { copyFileSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { openHost } from '../../src/api/host.js';
import { openReplica } from '../../src/api/replica.js';
import { collect } from '../../src/base/bytes.js';
import { systemClock, systemRandom } from '../../src/base/clock.js';
import { generatePrivateKey } from '../../src/crypto/keys.js';
import { dhtIdentity } from '../../src/identity/dht-identity.js';
import { dwnEndpoints } from '../../src/identity/endpoints.js';
import { NewestDocuments } from '../../src/identity/newest-documents.js';
import { isNewer, nextSequence } from '../../src/identity/sequence.js';
import { serveHost } from '../../src/provider/http/serve.js';
import { Cluster } from '../../src/store/cluster/cluster.js';
import { diskFull } from '../../src/store/errors.js';
import { openStore } from '../../src/store/open.js';
import { web5 } from '../identity/web5.js';
import { run, tempFolder } from '../support/cli.js';
import { describePostgres } from '../support/postgres.js';

const [OLD, NEW] = ['https://old.example/', 'https://new.example/'];
const SECONDS = 1_800_000_000;

/** A gateway that serves whatever it was last given. */
async function openGateway() {
  const gateway = { record: undefined };
  const server = createServer(async (request, response) => {
    if (request.method === 'PUT') gateway.record = await collect(request);
    response.writeHead(gateway.record ? 200 : 404).end(request.method === 'GET' ? gateway.record : undefined);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return Object.assign(gateway, { url: `http://127.0.0.1:${server.address().port}` });
}

async function openProvider(gateway) {
  const host = await openHost({ dhtGateway: gateway.url });
  const { url, close } = await serveHost(host, { port: 0, open: true });
  onTestFinished(() => close().finally(() => host.close()));
  return { url, host };
}

/** Opens the store anew for each look, so that nothing in memory can help. */
async function look(location, gateway, use) {
  const host = await openHost({ location, dhtGateway: gateway.url });
  return use(host.services.keys).finally(() => host.close());
}

async function expectNoRollback(location) {
  const [gateway, key] = [await openGateway(), generatePrivateKey('Ed25519')];
  const served = (endpoint, sequence) => {
    const { identity, record } = dhtIdentity([endpoint], key);
    gateway.record = record(sequence);
    return look(location, gateway, async (keys) => new URL((await dwnEndpoints(keys, identity.uri))[0]).href);
  };
  expect(await served(OLD, SECONDS * 1e6)).toBe(OLD);
  expect(await served(NEW, SECONDS * 1e6 + 1)).toBe(NEW);
  expect(await served(OLD, SECONDS * 1e6)).toBe(NEW);
  // Another publisher counts in seconds.
  expect(await served(OLD, SECONDS - 1)).toBe(NEW);
  expect(await served(OLD, SECONDS + 1)).toBe(OLD);
}

describe('an older did:dht record', () => {
  test('does not take the place of a newer one in a folder', () => expectNoRollback(tempFolder()));

  test('does not bring back a key that the DID has dropped', async () => {
    const [gateway, location] = [await openGateway(), tempFolder()];
    const verificationMethods = [{ algorithm: 'Ed25519', id: 'lost', purposes: ['authentication'] }];
    const did = await web5.DidDht.create({ options: { gatewayUri: gateway.url, verificationMethods } });
    const lost = did.document.verificationMethod.find(({ id }) => !id.endsWith('#0')).id;
    const status = () => look(location, gateway, async (keys) => (await keys.find(lost)).status);
    const before = gateway.record;
    expect(await status()).toBe('found');

    const { d } = (await did.export()).privateKeys[0];
    const key = { curve: 'Ed25519', bytes: Buffer.from(d, 'base64url') };
    gateway.record = dhtIdentity([], key).record((Date.now() + 2_000) * 1000);
    expect(await status()).toBe('absent');
    gateway.record = before;
    expect(await status()).toBe('absent');
  });

  test('gets nothing sent to the provider that was left, though only "publish" has seen the move', async () => {
    const gateway = await openGateway();
    const [left, next] = [await openProvider(gateway), await openProvider(gateway)];
    const [file, copy] = ['id.json', 'copy.json'].map((name) => join(tempFolder(), name));
    const cli = (...args) => run([...args, '--dht-gateway', gateway.url, '--json']);
    await cli('keygen', '--out', file, '--endpoint', left.url);
    copyFileSync(file, copy);
    const before = gateway.record;
    const { endpoints } = (await cli('publish', '--identity', file, '--endpoint', next.url)).json;
    // A copy of the file from before the move does not undo it.
    expect((await cli('publish', '--identity', copy)).json.endpoints).toEqual(endpoints);
    gateway.record = before;

    const synced = await cli('sync', '--identity', file, '--data', tempFolder(), '--allow-private');
    expect(synced.json.links.map(({ url }) => url)).toEqual(endpoints);
    const identity = JSON.parse(readFileSync(file, 'utf8'));
    const device = await openReplica({ identity, dhtGateway: gateway.url, allowPrivate: true });
    onTestFinished(() => device.close());
    await device.write({ data: 'private' });
    await (await device.syncAll()).synced();
    const served = async ({ host }) => (await host.tenant(identity.uri)).header.served;
    expect([await served(left), await served(next)]).toEqual([0, 1]);
  });
});

describePostgres('an older did:dht record, on PostgreSQL', (postgres) => {
  test('does not take the place of a newer one', async () => expectNoRollback(await postgres.database()));
});

describe('the stored documents', () => {
  const versionOf = (uri, sequence) => ({ uri, document: { id: uri }, metadata: { versionId: String(sequence) } });
  const alwaysFirst = { resolve: async (id) => ({ didDocument: { id }, didDocumentMetadata: { versionId: '1' } }) };
  const sequenceAt = async (documents, did) => (await documents.resolve(did)).didDocumentMetadata.versionId;

  async function openDocuments(maxStored) {
    const store = await openStore();
    onTestFinished(() => store.close());
    const cluster = new Cluster(store, systemClock, systemRandom);
    const isTenant = async (did) => did === 'did:dht:tenant';
    return { store, start: () => new NewestDocuments(alwaysFirst, cluster, isTenant, maxStored) };
  }

  test('keep the newest of those that come at once', async () => {
    const { start } = await openDocuments();
    const [one, other] = [start(), start()];
    await Promise.all([5, 9, 2, 7].map((n, at) => (at % 2 ? one : other).remember(versionOf('did:dht:a', n))));
    expect(await sequenceAt(start(), 'did:dht:a')).toBe('9');
  });

  test("are not pushed out by strangers', and have room for a tenant's", async () => {
    const { start } = await openDocuments(2);
    const dids = ['a', 'b', 'c', 'tenant'].map((name) => `did:dht:${name}`);
    const documents = start();
    for (const did of dids) await documents.remember(versionOf(did, 2));
    const sequences = (from) => Promise.all(dids.map((did) => sequenceAt(from, did)));
    expect(await sequences(documents)).toEqual(['2', '2', '2', '2']);
    expect(await sequences(start())).toEqual(['2', '2', '1', '2']);
  });

  test('are kept in memory while the disk is full', async () => {
    const { store, start } = await openDocuments();
    store.write = () => Promise.reject(diskFull('here', undefined));
    const documents = start();
    await documents.remember(versionOf('did:dht:a', 2));
    expect(await sequenceAt(documents, 'did:dht:a')).toBe('2');
  });
});

test('a publisher whose clock was set back still counts upwards', () => {
  for (const last of [BigInt(SECONDS), BigInt(SECONDS) * 1000n, BigInt(SECONDS) * 1_000_000n]) {
    const next = nextSequence((SECONDS - 60) * 1000, last);
    expect([isNewer(next, last), next > last]).toEqual([true, true]);
  }
});
