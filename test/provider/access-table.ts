/** Every way to ask a provider for something of alice's, and all who might try. */
import { buildRequest } from '../../src/message/build.js';
import { timestampOf } from '../../src/message/timestamp.js';
import {
  alice,
  bob,
  carol,
  chat,
  CHAT,
  configure,
  dave,
  grant,
  person,
  remove,
  revoke,
  write,
} from '../support/cast.js';
import { base64, file, pushing, signedCall } from './support.js';

const OTHER = 'https://example.com/other';
const SECRET_TYPE = 'aTypeThatOnlyAliceKnows';
const definition = { ...chat, published: false, types: { ...chat.types, [SECRET_TYPE]: {} } };
const inThread = { protocol: CHAT, protocolPath: 'thread' };

const GRANTABLE = {
  Records: ['Read', 'Query', 'Subscribe', 'Write', 'Delete'],
  Protocols: ['Query', 'Configure'],
  Messages: ['Read', 'Query', 'Subscribe', 'Sync'],
};

/** Every grant there is for one protocol, by the type of message that invokes it. */
async function grantsFor(who, protocol) {
  const grants = {};
  for (const [family, methods] of Object.entries(GRANTABLE)) {
    for (const method of methods)
      grants[family + method] = await grant(alice, 2, who, { interface: family, method, protocol });
  }
  return grants;
}

const erin = person('erin');
const [carols, daves, erins] = [
  await grantsFor(carol, OTHER),
  await grantsFor(dave, CHAT),
  await grantsFor(erin, CHAT),
];
const thread = await write(alice, 3, 'thread', { text: 'what only alice may read' });
const photo = await file(40_000, alice, inThread);
const awaited = await file(40_000, alice, inThread);

export const HISTORY = [
  await configure(alice, 0, definition),
  await configure(alice, 0, { ...chat, protocol: OTHER }),
  ...[carols, daves, erins].flatMap(Object.values),
  ...(await Promise.all(Object.values(daves).map((each) => revoke(alice, 4, each)))),
  ...[thread, photo, { message: awaited.message }],
];

export const SECRETS = [SECRET_TYPE, base64(thread.data), base64(photo.data), thread.cid, thread.message.recordId];

/** Comes after a subscription has been asked for. */
export const news = (at) => write(alice, 100 + at, 'thread', { text: 'what only alice may read' });

const mallory = person('mallory');
export const INSIDERS = { 'the tenant': { ...alice }, 'a grantee': { ...erin, grants: erins } };
export const OUTSIDERS = {
  'a stranger': mallory,
  "a stranger who signs in the tenant's name": { ...alice, signer: { ...mallory.signer, keyId: alice.signer.keyId } },
  "a stranger who names someone else's grants": { ...mallory, grants: erins },
  'another tenant': bob,
  'a grant for another protocol': { ...carol, grants: carols },
  'a grant for another protocol, in its own scope': { ...carol, grants: carols, protocol: OTHER },
  'a revoked grant': { ...dave, grants: daves },
};

const messageGrants = ({ grants }) =>
  grants && GRANTABLE.Messages.map((each) => grants[`Messages${each}`].message.recordId).sort();
const invoking = (who, type) => ({ grantId: who.grants?.[type].message.recordId });
const protocolOf = (who) => who.protocol ?? CHAT;

let lastMs = 0;
const now = () => timestampOf((lastMs = Math.max(lastMs + 1, Date.now())));

const plain = (method, message, more?) => ({
  jsonrpc: '2.0',
  id: 1,
  method,
  params: { target: alice.did, message, ...more },
});

const reading = (type, fields, method = 'dwn.processMessage') => ({
  method,
  type,
  build: async (who) =>
    plain(
      method,
      await buildRequest(type, fields(who), { signer: who.signer, timestamp: now(), ...invoking(who, type) }),
    ),
});

const subscribing = (type, fields) => reading(type, fields, 'rpc.subscribe.dwn.processMessage');

const changing = (type, make) => ({
  method: 'dwn.processMessage',
  type,
  changes: true,
  async build(who) {
    const { message, data } = await make(who, invoking(who, type));
    return plain('dwn.processMessage', message, { encodedData: data && base64(data) });
  },
});

const calling = (method, options = async (_who) => ({}), more = {}) => ({
  method,
  ...more,
  build: async (who) =>
    signedCall(method, {
      who,
      scope: { protocol: protocolOf(who) },
      grantIds: messageGrants(who),
      ...(await options(who)),
    }),
});

const params = (fields) => async () => ({ params: fields });
const ofProtocol = (who) => ({ filter: { protocol: protocolOf(who) } });
const ofLog = (who) => ({ filters: [{ protocol: protocolOf(who) }] });

/** `changes`: it would change the tenant. Every other would tell a secret. `body`: it goes by HTTP only. */
export const ROWS = [
  changing('RecordsWrite', (who, grant) => write(who, now(), 'thread', grant)),
  changing('RecordsDelete', (who, grant) => remove(who, now(), thread, grant)),
  changing('ProtocolsConfigure', (who, grant) => configure(who, now(), chat, grant)),
  reading('RecordsRead', () => ({ filter: { recordId: thread.message.recordId } })),
  reading('RecordsQuery', ofProtocol),
  reading('ProtocolsQuery', ofProtocol),
  reading('MessagesRead', () => ({ messageCid: thread.cid })),
  reading('MessagesQuery', ofLog),
  reading('MessagesSync', (who) => ({ action: 'leaves', prefix: '', protocol: protocolOf(who) })),
  subscribing('RecordsSubscribe', ofProtocol),
  subscribing('MessagesSubscribe', ofLog),
  calling('rpc.subscribe.replica.events'),
  calling('replica.roots'),
  calling(
    'replica.diff',
    params({ tree: 'root', query: { root: '0'.repeat(64), probes: [{ prefix: '', limit: 100, bits: 1 }] } }),
  ),
  calling('replica.fetch', params({ cids: [thread.cid] })),
  calling('replica.closure', params({ cids: [thread.cid] })),
  // Signed by alice, so only the caller's standing keeps it out.
  calling('replica.push', async () => pushing([await remove(alice, now(), thread)]), { changes: true }),
  calling('replica.download', params({ messageCid: photo.cid }), { body: '' }),
  calling('replica.upload', params({ messageCid: awaited.cid, offset: 0 }), { changes: true, body: awaited.data }),
];
