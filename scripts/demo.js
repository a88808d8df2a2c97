/** `npm run demo`: three providers, a group chat, a partition, and the repair. It keeps nothing, and stays on loopback. */
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { generatePrivateKey } from '../dist/crypto/keys.js';
import { dhtIdentity } from '../dist/identity/dht-identity.js';
import { openReplica } from '../dist/index.js';
import { startProvider } from '../dist/provider/index.js';
import { openProxy } from '../test/e2e/proxy.js';

const PATIENCE_MS = 45_000;
const protocol = 'https://example.com/group-chat';
const [MEMBER, MESSAGE] = ['group/member', 'group/message'];
const definition = {
  protocol,
  published: true,
  types: { group: {}, member: {}, message: {} },
  structure: {
    group: {
      member: { $role: true },
      message: { $delivery: 'relay', $actions: [{ role: MEMBER, can: ['create', 'read', 'query', 'subscribe'] }] },
    },
  },
};

const documents = new Map();
const world = { resolver: { resolve: async (did) => ({ didDocument: documents.get(did) }) }, allowPrivate: true };
const heading = (text) => console.log(`\n${text}`);
const line = (name, text) => console.log(`  ${name.padEnd(6)} ${text}`);

/** Everyone else reaches a person's provider through a proxy, which the partition cuts. Their own device has another. */
async function moveIn(name) {
  const proxy = await openProxy();
  const { identity } = dhtIdentity([proxy.url], generatePrivateKey('Ed25519'));
  documents.set(identity.uri, identity.document);
  const direct = await openProxy();
  const publicUrl = [proxy.url, direct.url];
  const provider = await startProvider({ ...world, port: 0, tenants: [identity.uri], publicUrl });
  for (const each of [proxy, direct]) each.aimAt(provider.url);
  const device = await openReplica({ ...world, identity });
  const link = device.sync(direct.url);
  line(name, `${identity.uri} at ${proxy.url}`);
  return { name, did: identity.uri, proxy, direct, provider, device, link };
}

async function until(look) {
  for (const end = Date.now() + PATIENCE_MS; Date.now() < end; await sleep(20)) {
    const found = await look();
    if (found) return found;
  }
  throw new Error(`Nothing came of ${look}`);
}

async function chatOf({ device }) {
  const { records } = await device.query({ protocol, protocolPath: MESSAGE }, { dateSort: 'createdAscending' });
  return Promise.all(records.map((record) => record.text()));
}

async function showChats() {
  for (const who of everyone) line(who.name, (await chatOf(who)).join(' | '));
}

async function allShow(count) {
  const start = Date.now();
  for (const who of everyone) await until(async () => (await chatOf(who)).length === count);
  await showChats();
  console.log(`  All three devices had that after ${Date.now() - start} ms.`);
}

function say(who, text) {
  const asMember = who === alice ? {} : { role: MEMBER, target: alice.did };
  return who.device.write({ ...inGroup, protocolPath: MESSAGE, data: `${who.name}: ${text}`, ...asMember });
}

heading('Three people, each with a device and a provider of their own:');
const everyone = [await moveIn('Alice'), await moveIn('Bob'), await moveIn('Carol')];
const [alice, ...members] = everyone;
const [bob, carol] = members;

heading('Alice starts a group in her own tenant, and adds the others.');
await alice.device.configureProtocol(definition);
const group = await alice.device.write({ protocol, protocolPath: 'group', data: 'Lunch' });
const inGroup = { protocol, parentContextId: group.contextId };
await alice.link.synced();
for (const { did } of members) await alice.device.write({ ...inGroup, protocolPath: MEMBER, recipient: did, data: '' });
for (const { name, device } of members) {
  await device.accept(await until(async () => (await device.invitations())[0]));
  const joined = await until(() => device.read(group.recordId));
  line(name, `accepts the invitation, and now holds the group "${await joined.text()}".`);
}

heading("They chat. Each message goes to Alice's provider, and from there to the others'.");
await say(alice, 'Noon?');
await say(bob, 'Fine by me.');
await allShow(2);

heading('The network splits, so that no provider can reach another. Alice and Carol go on writing.');
for (const { proxy } of everyone) {
  proxy.aimAt(undefined);
  proxy.reset();
}
await say(alice, 'Make it one.');
const late = await say(carol, 'Count me in!');
await alice.link.synced();
await assert.rejects(carol.device.sent(late.cid, { retry: false }), { transient: true });
await showChats();
console.log(`  Carol's device lists ${(await carol.device.status()).sending.pending.count} message as pending.`);

heading('The network heals. Nobody does anything: the queues try again.');
for (const { proxy, provider } of everyone) proxy.aimAt(provider.url);
await allShow(4);

heading("The members compare digests with Alice's provider, and every device with its own.");
for (const who of everyone) {
  const context = { owner: alice.did, protocol, contextId: group.contextId };
  if (who !== alice) assert.ok((await who.device.pull(context)).inSync);
  assert.deepEqual(await chatOf(who), await chatOf(alice));
  line(who.name, `in sync at root ${(await who.link.synced()).root}`);
}

for (const { device, provider, proxy, direct } of everyone) {
  await device.close();
  await provider.close();
  await Promise.all([proxy.close(), direct.close()]);
}
