/** The real Web5 agent, kept to loopback. Load the Web5 packages through this file, so that none can reach a public host. */
import { AgentSyncApi, HdIdentityVault } from '@web5/agent';
import { LevelStore } from '@web5/common';
import { Web5UserAgent } from '@web5/user-agent';
import './gateway.js';

export * from '@web5/agent';
export * as sdk from '@tbd54566975/dwn-sdk-js';
export { useGateway } from './gateway.js';

const password = 'not a secret';

/**
 * Opens the agent in `dataPath`, or makes one there. Call `useGateway` first.
 * Without a `syncEngine` it has its own `SyncEngineLevel`.
 */
export async function openAgent({ dataPath, syncEngine, dwnEndpoints }) {
  const store = new LevelStore({ location: `${dataPath}/VAULT_STORE` });
  const agent = await Web5UserAgent.create({
    dataPath,
    agentVault: new HdIdentityVault({ keyDerivationWorkFactor: 1, store }),
    syncApi: syncEngine && new AgentSyncApi({ syncEngine }),
  });
  if (await agent.firstLaunch()) await agent.initialize({ password, dwnEndpoints });
  await agent.start({ password });

  return {
    agent,
    /** A published did:dht with the keys and the service that `Web5.connect` would give it. */
    createIdentity: (endpoints, name = 'Default') =>
      agent.identity.create({
        didMethod: 'dht',
        metadata: { name },
        didOptions: {
          services: [{ id: 'dwn', type: 'DecentralizedWebNode', serviceEndpoint: endpoints, enc: '#enc', sig: '#sig' }],
          verificationMethods: [
            { algorithm: 'Ed25519', id: 'sig', purposes: ['assertionMethod', 'authentication'] },
            { algorithm: 'secp256k1', id: 'enc', purposes: ['keyAgreement'] },
          ],
        },
      }),
    /** The agent has no `close` of its own. This frees `dataPath` for the next `openAgent`. */
    async close() {
      await agent.sync.stopSync(30_000);
      await agent.sync._syncEngine.close();
      await Promise.all([agent.dwn.node.close(), agent.did.cache.close(), store.close()]);
    },
  };
}
