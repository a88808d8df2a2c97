// A Web5 agent whose sync engine is ours. It runs on its own: the provider is in this process, and no DID is published.
//   npm install dwn-replica @web5/agent @web5/dids @web5/user-agent && node index.js
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { AgentSyncApi, DwnInterface } from '@web5/agent';
import { DidJwk } from '@web5/dids';
import { Web5UserAgent } from '@web5/user-agent';
import { openReplica } from 'dwn-replica';
import { ReplicaSyncEngine } from 'dwn-replica/adapters';
import { startProvider } from 'dwn-replica/provider';

const dataPath = await mkdtemp(join(tmpdir(), 'agent-'));

// These two lines are the whole change to an app. `allowPrivate` is only for a server on this machine.
const syncEngine = new ReplicaSyncEngine({ dataPath, allowPrivate: true });
const syncApi = new AgentSyncApi({ syncEngine });

const agent = await Web5UserAgent.create({ dataPath, syncApi, agentDid: await DidJwk.create() });
syncEngine.on('disagreement', ({ endpoint, cid, cause }) => console.error(`${endpoint} disagrees on ${cid}: ${cause}`));

// A @web5/dwn-server would do as well.
const provider = await startProvider({ port: 0, open: true, resolver: agent.did });
const { did } = await agent.identity.create({
  didMethod: 'dht',
  metadata: { name: 'Alice' },
  didOptions: {
    publish: false,
    services: [{ id: 'dwn', type: 'DecentralizedWebNode', serviceEndpoint: [provider.url] }],
  },
});
const own = { author: did.uri, target: did.uri };
await agent.sync.registerIdentity({ did: did.uri });
await agent.sync.startSync({ interval: '2m' });

// Alice's other device runs no agent.
const phone = await openReplica({ identity: await did.export(), resolver: agent.did });
const link = phone.sync(provider.url);
const arrived = new Promise((resolve) => phone.subscribe({}, resolve));

// The agent's write is passed on at once, and not at the next interval.
await agent.processDwnRequest({
  ...own,
  messageType: DwnInterface.RecordsWrite,
  messageParams: { dataFormat: 'text/plain' },
  dataStream: new Blob(['Buy milk']),
});
const { record } = await arrived;
console.log(`The phone has: ${await record.text()}`);

await phone.update(record.recordId, { data: 'Buy oat milk' });
await link.synced();
await agent.sync.sync();
const { reply } = await agent.processDwnRequest({
  ...own,
  messageType: DwnInterface.RecordsQuery,
  messageParams: { filter: { recordId: record.recordId } },
});
console.log(`The agent has: ${Buffer.from(reply.entries[0].encodedData, 'base64url')}`);

await Promise.all([syncEngine.close(), phone.close()]);
await Promise.all([provider.close(), agent.dwn.node.close()]);
await rm(dataPath, { recursive: true });
// The agent's caches have timers that it offers no way to stop.
process.exit(0);
