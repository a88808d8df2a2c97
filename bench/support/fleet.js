// Two providers, and many tenants whose did:dht documents name both and who have delegated to both.
import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { cp, rename, rm, writeFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import PQueue from 'p-queue';
import { openHost } from '../../dist/api/host.js';
import { generatePrivateKey } from '../../dist/crypto/keys.js';
import { dhtIdentity } from '../../dist/identity/dht-identity.js';
import { signerFor } from '../../dist/identity/identity.js';
import { Ledger } from '../../dist/link/ledger.js';
import { buildGrant } from '../../dist/message/build.js';
import { timestampOf } from '../../dist/message/timestamp.js';
import { rootOf } from '../../dist/replica/digests/digests.js';
import { person } from './chat.js';
import { CACHE } from './inputs.js';

export const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

/** The documents and the stored links name the providers' URLs, so the ports are chosen before they start. */
export const PROVIDERS = await Promise.all(
  ['A', 'B'].map(async (name) => {
    const server = createServer();
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const { port } = server.address();
    return { ...person(`provider ${name}`), name, port, url: `http://127.0.0.1:${port}`, placeholder: server.unref() };
  }),
);
const LOADING_TENANTS = 32;

export function tenantOf(number) {
  const key = generatePrivateKey('Ed25519', createHash('sha256').update(`tenant ${number}`).digest());
  const { identity, record } = dhtIdentity(
    PROVIDERS.map(({ url }) => url),
    key,
  );
  return { did: identity.uri, identity, record: record(1) };
}

/** Runs `work` with a did:dht gateway that knows these tenants, and counts the look-ups. */
export async function withGateway(tenants, work) {
  const records = new Map(tenants.map(({ did, record }) => [`/${did.slice('did:dht:'.length)}`, record]));
  const gateway = { lookups: 0 };
  const server = createServer((request, response) => {
    gateway.lookups++;
    response.writeHead(records.has(request.url) ? 200 : 404).end(records.get(request.url));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  gateway.url = `http://127.0.0.1:${server.address().port}`;
  return work(gateway).finally(() => server.close().closeAllConnections());
}

/** Runs `work` with a `serve` process on each of the folder's two stores. */
export async function withProviders(folder, gateway, work) {
  const started = [];
  try {
    for (const { name, port, identity, placeholder } of PROVIDERS) {
      placeholder.close();
      const file = join(folder, `${name}.json`);
      await writeFile(file, JSON.stringify(identity));
      const flags = ['--data', join(folder, name), '--port', port, '--identity', file, '--log-level', 'error'];
      const args = [MAIN, 'serve', ...flags, '--open', '--allow-private', '--dht-gateway', gateway.url];
      const child = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] });
      const closed = once(child, 'close');
      const listening = once(createInterface({ input: child.stdout }), 'line');
      const up = Promise.race([listening, closed.then(() => assert.fail(`Provider ${name} has ended.`))]);
      started.push({ child, closed, up });
    }
    await Promise.all(started.map(({ up }) => up));
    return await work(started.map(({ child }) => usageOf(child.pid)));
  } finally {
    for (const { child } of started) child.kill();
    await Promise.all(started.map(({ closed }) => closed));
  }
}

/** What Linux says of a process. */
function usageOf(pid) {
  const ticksPerSecond = Number(execFileSync('getconf', ['CLK_TCK']));
  const megabytes = (field) =>
    (Number(new RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) * 1024) / 1e6;
  const cpuSeconds = () => {
    const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ').at(-1).split(' ');
    return (Number(fields[11]) + Number(fields[12])) / ticksPerSecond;
  };
  return { peakMb: () => megabytes('VmHWM'), nowMb: () => megabytes('VmRSS'), cpuSeconds };
}

/** Resolves once each provider has looked every tenant up, and both have gone quiet. */
export async function quiet(usages, gateway, tenants) {
  const spent = () => usages.reduce((sum, { cpuSeconds }) => sum + cpuSeconds(), 0);
  for (let before = -1; gateway.lookups < 2 * tenants.length || spent() - before > 0.15; await sleep(2_000)) {
    before = spent();
  }
}

/** Makes the two providers' stores in `folder`, as they are once every tenant's links have matched and rest. */
export async function prepareStores(folder, tenants) {
  const source = await cachedStore(tenants);
  const prepare = async ({ name }, { url }) => {
    await cp(source, join(folder, name), { recursive: true });
    await withEachTenant(join(folder, name), tenants, async (tenant) => {
      const token = await tenant.log.tokenAt(tenant.log.position);
      const at = { receivedToken: token, contiguousAppliedToken: token };
      const ledger = new Ledger(tenant, url, { kind: 'global' });
      const matched = { root: await rootOf(await tenant.digests.of()), lastSuccessAt: new Date().toISOString() };
      ledger.update({
        ...matched,
        state: 'live',
        pull: at,
        push: at,
        delegated: true,
        restsAt: { ours: token, theirs: token },
      });
      await ledger.save();
    });
  };
  await Promise.all([prepare(...PROVIDERS), prepare(...PROVIDERS.toReversed())]);
}

/** A store in which each tenant has its six grants. They name no endpoint, since the ports change from run to run. */
async function cachedStore(tenants) {
  const folder = join(CACHE, `fleet-${tenants.length}`);
  if (existsSync(folder)) return folder;
  const partial = `${folder}.partial`;
  await rm(partial, { recursive: true, force: true });
  await withEachTenant(partial, tenants, async (tenant, identity) => {
    const terms = { signer: signerFor(identity), dateExpires: '2100-01-01T00:00:00.000000Z' };
    const grants = [];
    for (const { did: grantee } of PROVIDERS) {
      for (const method of ['Sync', 'Subscribe', 'Read']) {
        const timestamp = timestampOf(Date.UTC(2025, 0, 1) + grants.length);
        grants.push(await buildGrant({ ...terms, timestamp, grantee, scope: { interface: 'Messages', method } }));
      }
    }
    await tenant.accept(grants);
    assert.equal(tenant.header.served, grants.length);
    await tenant.digests.of();
  });
  await rename(partial, folder);
  return folder;
}

async function withEachTenant(location, tenants, work) {
  const documents = new Map(tenants.map(({ did, identity }) => [did, identity.document]));
  const host = await openHost({
    location,
    resolver: { resolve: async (did) => ({ didDocument: documents.get(did) }) },
  });
  const tasks = tenants.map(
    ({ did, identity }) =>
      async () =>
        work(await host.tenant(did), identity),
  );
  await new PQueue({ concurrency: LOADING_TENANTS }).addAll(tasks).finally(() => host.close());
}
