// npm run kills -- [count] [sync|async]. Kills real processes under load. docs/simulator.md is its manual.
import assert from 'node:assert/strict';
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { generateIdentity } from '../../../dist/index.js';
import { openProxy } from '../proxy.js';
import { Database } from './database.js';
import { Device, Provider } from './processes.js';
import { Promises } from './promises.js';

const DEFAULT_KILLS = 200;
/** Then all must converge, and a new tenant takes over, since every kill is followed by a check of the whole store. */
const KILLS_PER_TENANT = 20;
const MAX_WRITES_BEFORE_A_KILL = 12;
const MAX_CONVERGENCE_MS = 300_000;
/** All that a link may meet here. */
const EXPECTED_PROBLEMS = ['Disconnected', 'Unreachable', 'NetworkTimeout', 'DataMissing', 'UploadAborted'];

const counts = {};
const count = (what) => (counts[what] = (counts[what] ?? 0) + 1);
const pick = (items) => items[randomInt(items.length)];

function disturb(proxy) {
  const sockets = proxy.sockets();
  if (sockets.length === 0) return;
  const socket = pick(sockets);
  const stalls = randomInt(2) === 0;
  count(stalls ? 'stalls' : 'cuts');
  if (!stalls) return void socket.destroy();
  socket.pause();
  setTimeout(() => (randomInt(2) ? socket.resume() : socket.destroy()), randomInt(1_500));
}

/** Has every node write until the victim has acknowledged some more, and kills it a moment later. */
async function killUnderLoad(nodes, victim, proxy) {
  for (const node of nodes) node.order('go');
  for (let left = randomInt(1, MAX_WRITES_BEFORE_A_KILL); left > 0;) {
    const [{ isAcknowledged }] = await once(victim, 'step');
    if (isAcknowledged) left--;
    if (randomInt(8) === 0) disturb(proxy);
  }
  await sleep(randomInt(15));
  const killed = victim.kill();
  for (const node of nodes) node.order('rest');
  await Promise.all([killed, nodes[0].writing]);
}

/** Kills the primary under load, and promotes the standby. The provider keeps running. */
async function failOverUnderLoad(database, [provider, ...devices]) {
  const rewinds = () => provider.output.match(/Links will bring back/g)?.length ?? 0;
  const before = rewinds();
  await database.addStandby();
  // An asynchronous standby may lose what only the provider has, so then only the devices write.
  const writers = database.isSynchronous ? [provider, ...devices] : devices;
  const acknowledged = async (node) => {
    for (let left = randomInt(2, MAX_WRITES_BEFORE_A_KILL); left > 0;) {
      if ((await once(node, 'step'))[0].isAcknowledged) left--;
    }
  };
  const writeSome = async () => {
    for (const node of writers) node.order('go');
    await Promise.all(writers.map(acknowledged));
  };
  await writeSome();
  if (!database.isSynchronous) {
    // The primary must have something to lose.
    await converge(devices);
    await writeSome();
  }
  await database.failOver();
  await Promise.all(writers.map(acknowledged));
  for (const node of writers) node.order('rest');
  await Promise.all([provider.writing, converge(devices)]);
  assert.equal(rewinds() - before, database.isSynchronous ? 0 : 1, provider.output);
  count(`failovers to ${database.isSynchronous ? 'a synchronous' : 'an asynchronous'} standby`);
}

async function start(node) {
  const startedAt = performance.now();
  node.start();
  await once(node, 'ready');
  node.startMs = performance.now() - startedAt;
}

/** Asks the devices until they say the same root twice in a row. */
async function converge(devices) {
  const deadline = Date.now() + MAX_CONVERGENCE_MS;
  const roots = new Map();
  const listeners = devices.map(
    (device) =>
      ({ root }) =>
        roots.set(device, root),
  );
  devices.forEach((device, at) => device.on('synced', listeners[at]));
  for (let agreed; ;) {
    assert.ok(Date.now() < deadline, 'The nodes do not converge.');
    for (const device of devices) device.order('rest');
    await sleep(200);
    if (roots.size < devices.length) continue;
    const said = new Set(roots.values());
    if (said.size === 1 && said.has(agreed)) {
      devices.forEach((device, at) => device.off('synced', listeners[at]));
      return agreed;
    }
    [agreed] = said;
    roots.clear();
  }
}

/** With a `standby`, the provider is on PostgreSQL, and every third kill is the primary's. */
async function runTenant(folder, kills, standby) {
  const database = standby && new Database(standby === 'sync');
  await database?.start();
  const identity = generateIdentity();
  const identityFile = join(folder, 'identity.json');
  await writeFile(identityFile, JSON.stringify(identity), { mode: 0o600 });
  const promises = new Promises(identity);
  const proxy = await openProxy();
  const provider = new Provider(database?.url ?? join(folder, 'provider'), identity, proxy);
  const devices = ['phone', 'laptop'].map((name) => new Device(join(folder, name), identityFile, proxy));
  const nodes = [provider, ...devices];
  // Also for a run that ends in an error.
  const killAll = () => nodes.map((node) => node.kill());
  process.on('exit', killAll);

  const expected = standby === 'async' ? [...EXPECTED_PROBLEMS, 'StoreRewound', 'ProgressGap'] : EXPECTED_PROBLEMS;
  for (const node of nodes) {
    node.on('step', (step) => (promises.note(node.folder, step), step.isAcknowledged && count('acknowledged writes')));
    // A match is the provider's word that it has them too.
    node.on('synced', ({ covered }) => covered.forEach((step) => promises.note(provider.folder, step)));
    node.on('problem', (code) => assert.ok(expected.includes(code), `${node.folder} reports ${code}.`));
  }
  for (const node of nodes) await start(node);

  for (let done = 0; done < kills;) {
    if (database && done % 3 === 2) {
      await failOverUnderLoad(database, nodes);
      done++;
      continue;
    }
    // The first two see to it that even a short run kills both kinds.
    const victim = nodes[done] ?? pick([provider, pick(devices)]);
    await killUnderLoad(nodes, victim, proxy);
    count(`kills of a ${victim === provider ? 'provider' : 'device'} under load`);
    if (++done < kills && done >= nodes.length && randomInt(6) === 0) {
      // Its start is mostly the loading of code. Recovery comes at the end, and no check has done it beforehand.
      victim.start();
      await sleep(victim.startMs * (0.6 + 0.5 * Math.random()));
      await victim.kill();
      count('kills in a recovery');
      done++;
    }
    await promises.verify(victim.folder);
    await start(victim);
  }

  const root = await converge(devices);
  await Promise.all(killAll());
  process.off('exit', killAll);
  await proxy.close();
  for (const node of nodes) assert.equal(await promises.verify(node.folder, { owesAll: true }), root);
  await database?.close();
  count('tenants converged');
}

const kills = Number(process.argv[2] ?? DEFAULT_KILLS);
const standby = process.argv[3];
if (!Number.isSafeInteger(kills) || kills < 1 || ![undefined, 'sync', 'async'].includes(standby)) {
  console.error('Usage: npm run kills -- [count] [sync|async]');
  process.exit(2);
}
for (let done = 0; done < kills; done += KILLS_PER_TENANT) {
  // A failure leaves its folder behind, and names it.
  const folder = await mkdtemp(join(tmpdir(), 'dwn-kills-'));
  await runTenant(folder, Math.min(KILLS_PER_TENANT, kills - done), standby);
  await rm(folder, { recursive: true });
  console.error(`${Math.min(kills, done + KILLS_PER_TENANT)} kills`);
}
for (const [what, total] of Object.entries(counts).sort()) console.log(`${String(total).padStart(10)}  ${what}`);
console.log(`${kills} kills: nothing acknowledged was lost.`);
