/** What we use of `@web5/agent`, which is no dependency of ours. */
import { optionInvalid, quote, ReplicaError } from '../../base/error.js';
import type { Curve } from '../../crypto/types.js';
import { JOSE_ALGORITHMS } from '../../identity/jwk.js';
import type { DidResolver, Signer } from '../../identity/types.js';
import type { EncodedWriteJson } from '../../message/json.js';
import type { ReferenceDwn } from '../reference.js';

export interface IdentityOptions {
  /** Who signs in place of the identity, under its grants. */
  delegateDid?: string;
  /** The protocols to sync. An empty list means everything. */
  protocols: string[];
}

export interface Agent {
  readonly agentDid: {
    readonly uri: string;
    getSigner(): Promise<{ keyId: string; algorithm: string; sign(input: { data: Uint8Array }): Promise<Uint8Array> }>;
  };
  readonly did: DidResolver & {
    getSigningMethod(of: { didUri: string }): Promise<{ id: string; publicKeyJwk?: { crv?: string } }>;
  };
  readonly dwn: { readonly node: ReferenceDwn };
  readonly keyManager: {
    getKeyUri(of: { key: unknown }): Promise<string>;
    sign(input: { keyUri: string; data: Uint8Array }): Promise<Uint8Array>;
  };
  readonly permissions: {
    getPermissionForRequest(of: {
      connectedDid: string;
      delegateDid: string;
      messageType: string;
      protocol?: string;
    }): Promise<{ message: EncodedWriteJson }>;
  };
}

/** The agent's own `SyncEngineLevel`. */
export interface PreviousEngine {
  agent: unknown;
  registerIdentity(identity: { did: string; options?: IdentityOptions }): Promise<void>;
  unregisterIdentity(did: string): Promise<void>;
  getIdentityOptions(did: string): Promise<IdentityOptions | undefined>;
  updateIdentityOptions(identity: { did: string; options: IdentityOptions }): Promise<void>;
  sync(direction?: 'push' | 'pull'): Promise<void>;
  clear(): Promise<void>;
  close(): Promise<void>;
}

/** A signer that uses the agent's key manager, which the keys never leave. */
export async function signerIn(agent: Agent, did: string): Promise<Signer> {
  // The agent's own key is in its vault instead.
  if (did === agent.agentDid.uri) {
    const signer = await agent.agentDid.getSigner();
    return { keyId: signer.keyId, algorithm: signer.algorithm, sign: (data) => signer.sign({ data }) };
  }
  const { id: keyId, publicKeyJwk: key } = await agent.did.getSigningMethod({ didUri: did });
  const algorithm = JOSE_ALGORITHMS[key?.crv as Curve] as string | undefined;
  if (!algorithm) throw new ReplicaError('IdentityKeyUnsupported', `${quote(did)} has no signing key that we can use.`);
  const keyUri = await agent.keyManager.getKeyUri({ key });
  return { keyId, algorithm, sign: (data) => agent.keyManager.sign({ keyUri, data }) };
}

/** The grants under which a delegate syncs, as the tenant wrote them. Without one to subscribe, it polls. */
export async function grantsIn(
  agent: Agent,
  of: { connectedDid: string; delegateDid: string; protocol?: string },
): Promise<EncodedWriteJson[]> {
  const grants: EncodedWriteJson[] = [];
  for (const method of ['Query', 'Read', 'Subscribe']) {
    try {
      const { message } = await agent.permissions.getPermissionForRequest({ ...of, messageType: `Messages${method}` });
      // Drops the owner signature that the delegate added to its copy, since that changes the message's CID.
      const { ownerSignature, ...authorization } = message.authorization;
      grants.push({ ...message, authorization });
    } catch (cause) {
      if (method === 'Subscribe') break;
      const scope = of.protocol === undefined ? 'all protocols' : quote(of.protocol);
      const message = `The agent has no Messages/${method} grant from ${quote(of.connectedDid)} for ${scope}.`;
      throw new ReplicaError('GrantMissing', message, { cause });
    }
  }
  return grants;
}

interface Level {
  sublevel(name: string): { iterator(range: { gte: string; lt: string }): AsyncIterable<[string, string]> };
}

/** The engine has no method that lists its identities, cursors or queues, so they are read from its database. */
export function rowsOf(previous: PreviousEngine, table: string, prefix = ''): AsyncIterable<[string, string]> {
  const { _db: db } = previous as { _db?: Level };
  if (typeof db?.sublevel !== 'function') {
    throw optionInvalid('"previous" must be a SyncEngineLevel of @web5/agent 0.8.');
  }
  return db.sublevel(table).iterator({ gte: prefix, lt: `${prefix}\uffff` });
}
