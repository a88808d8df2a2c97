import { expect, test } from 'vitest';
import { resolveFixedDid } from '../../src/identity/fixed-dids.js';
import { parseMessage } from '../../src/message/parse.js';
import { signDescriptor } from '../../src/message/build/sign.js';
import { millisOf } from '../../src/message/timestamp.js';
import { StoredMessage } from '../../src/replica/storage/stored-message.js';
import { idKey, sortable, Table } from '../../src/replica/storage/layout.js';
import { encodeEntry } from '../../src/replica/log/entry.js';
import { subscribeMessage } from '../../src/wire/dwn/subscribe.js';
import { Tenant } from '../../src/replica/tenant.js';
import { carried, configure, grant, minute, person, remove, revoke, write } from '../support/cast.js';
import { describeShared, sharedJson } from '../support/shared.js';
import { openTenant, settableClock } from '../support/tenant.js';
import { ask, request } from './support.js';

const NOTES = 'https://example.com/protocol/notes';
const PERMISSIONS = 'https://identity.foundation/dwn/permissions';

const fixture = (path) => sharedJson(`enbox/fixtures/dwn/${path}.json`);
const definitionOf = (protocol, path) => ({
  protocol,
  published: false,
  types: { [path]: {} },
  structure: { [path]: {} },
});

// The fixtures' keys are not published, so their DIDs get keys of ours, and what they signed goes in unchecked.
function standIn(did) {
  const { signer } = person(did);
  return {
    name: did,
    did,
    signer: { algorithm: signer.algorithm, keyId: `${did}#key1`, sign: (bytes) => signer.sign(bytes) },
  };
}
const resolver = {
  async resolve(did) {
    const [{ type, publicKeyJwk }] = resolveFixedDid(person(did).did).didDocument.verificationMethod;
    const id = `${did}#key1`;
    const verificationMethod = [{ id, type, controller: did, publicKeyJwk }];
    return { didDocument: { id: did, verificationMethod, authentication: [id], assertionMethod: [id] } };
  },
};
const alice = standIn('did:example:alice');

const tenantAt = (timestamp) => openTenant({ did: alice.did, resolver, clock: settableClock(millisOf(timestamp)) });
const signedByAlice = async (descriptor) => ({ message: await signDescriptor(descriptor, { signer: alice.signer }) });

describeShared("Enbox's fixtures", () => {
  test('each grant case gets its status and its error code', async () => {
    const cases = fixture('protocols/authorization-corpus').cases.filter((each) => each.grantAuthorization);
    expect(cases).toHaveLength(8);
    for (const { id, grantAuthorization: given } of cases) {
      const { scope, delegated, dateGranted = minute(1), messageTimestamp: at = minute(2) } = given;
      const grantee = standIn(given.grantee);
      const tenant = await tenantAt(at);
      const terms = { delegated, protocolUri: PERMISSIONS, publication: given.conditions?.publication };
      const expiry = given.dateExpires && { dateExpires: given.dateExpires };
      const granted = await grant(standIn(given.grantor), dateGranted, grantee, scope, { ...terms, ...expiry });
      const version = await configure(alice, 0, definitionOf(NOTES, 'note'));
      await tenant.accept([
        version,
        granted,
        ...(given.revoked ? [await revoke(alice, given.revokedAt, granted)] : []),
      ]);

      const { interface: family, method, protocol, protocolPath, published } = given.incomingMessage;
      const using = delegated ? { delegatedGrant: carried(granted) } : { grantId: granted.message.recordId };
      const send = async (fields) => ask(tenant, await request(grantee, at, family + method, fields, using));
      const answer = await {
        RecordsWrite: async () =>
          ask(tenant, await write(grantee, at, protocolPath, { protocol, published, ...using })),
        ProtocolsQuery: () => send({ filter: { protocol } }),
        MessagesRead: () => send({ messageCid: version.cid }),
        async MessagesSubscribe() {
          const { message } = await request(grantee, at, 'MessagesSubscribe', { filters: [{ protocol }] }, using);
          return (await subscribeMessage(tenant, message)).reply.status;
        },
      }[family + method]();
      expect([answer.code, answer.errorCode], id).toEqual([given.expectedStatusCode, given.expectedErrorCode]);
      if (family === 'Protocols') expect(answer.body.entries, id).toEqual([version.message]);
    }
  });

  test.each([
    ['records/tag-query-filters', 'recordsTagsQuery', 5],
    ['protocols/permissions-grant-query', 'permissionsGrantQuery', 3],
  ])('the queries of %s find their records', async (path, field, count) => {
    const { seedSets, cases } = fixture(path);
    expect(cases).toHaveLength(count);
    for (const { id, [field]: query } of cases) {
      const { descriptor } = query.request.message;
      const tenant = await tenantAt(descriptor.messageTimestamp);
      await tenant.accept([await configure(alice, 0, definitionOf('http://test-protocol.xyz', 'testRecord'))]);
      const seeds = seedSets[query.seedSet];
      const receipts = await tenant.commit(
        seeds.map(({ message, encodedData }) => ({ message: parseMessage(message), encodedData })),
      );
      expect(receipts).toMatchObject(seeds.map(({ messageCid }) => ({ cid: messageCid, outcome: 'stored' })));

      const { code, detail, body } = await ask(tenant, await signedByAlice(descriptor));
      const entries = body.entries.map(({ recordId }) => ({ recordId }));
      expect({ status: { code, detail }, entries, cursor: body.cursor ?? null }, id).toEqual(query.reply);
    }
  });

  test('each MessagesSync request gets its reply', async () => {
    const { seedSets, cases } = fixture('messages/sync-replies');
    expect(cases).toHaveLength(7);
    for (const { id, sync } of cases) {
      const tenant = await tenantAt(sync.request.descriptor.messageTimestamp);
      await tenant.accept([await configure(alice, 0, definitionOf(NOTES, 'note'))]);
      await replaceLog(tenant, seedSets[sync.seedSet]);
      const { code, detail, body } = await ask(tenant, await signedByAlice(sync.request.descriptor));
      expect({ status: { code, detail }, ...body }, id).toEqual(sync.reply);
    }
  });

  test('MessagesQuery pages a log of three messages as theirs does', async () => {
    const queries = Object.fromEntries(fixture('messages/query-replies').cases.map(({ id, query }) => [id, query]));
    const tenant = await tenantAt(minute(3));
    const send = async (fields) => ask(tenant, await request(alice, 3, 'MessagesQuery', fields));
    const outline = ({ entries, cursor, drained }) => ({ count: entries.length, position: cursor?.position, drained });

    // An empty log has no message for a token to name.
    const empty = queries['messages-query-empty-feed'];
    expect((await send(empty.request)).body).toEqual({ entries: empty.reply.entries, drained: empty.reply.drained });

    // Their seeds are descriptors that no node would take, so these stand for them.
    const note = await write(alice, 1, 'note', { protocol: NOTES });
    const gone = await remove(alice, 2, note);
    await tenant.accept([await configure(alice, 0, definitionOf(NOTES, 'note')), note]);
    const inline = queries['messages-query-full-entry-detaches-inline-data'];
    const { isLatestBaseState, protocol } = inline.reply.entries[0];
    const encodedData = Buffer.from(note.data).toString('base64url');
    expect((await send({ ...inline.request, cidsOnly: false })).body.entries).toEqual([
      { seq: '2', messageCid: note.cid, isLatestBaseState, protocol, message: note.message, encodedData },
    ]);
    await tenant.accept([gone]);

    const paged = queries['messages-query-cids-only-pagination'];
    const { body: first } = await send(paged.request);
    expect(outline(first)).toEqual(outline(paged.reply));
    for (const field of paged.reply.entryFieldsOmitted) expect(first.entries[1]).not.toHaveProperty(field);
    const { body: rest } = await send({ ...paged.request, cursor: first.cursor });
    expect(rest).toMatchObject({ entries: [{ messageCid: gone.cid }], drained: paged.resume.reply.drained });

    const filtered = queries['messages-query-filtered-high-water-without-entry'];
    expect(outline((await send({ ...filtered.request, cursor: first.cursor })).body)).toEqual(outline(filtered.reply));

    const gap = queries['messages-query-progress-gap'];
    const { code, body } = await send({ ...gap.request, cursor: { ...gap.request.cursor, messageCid: note.cid } });
    expect({ status: { code }, ...body }).toMatchObject(gap.reply);
  });
});

/** These seeds have no signatures and made-up ids, so no door takes them: they are written as rows. */
function replaceLog(tenant, seeds) {
  return Tenant.writerOf(tenant).run(({ draft, header, now }) => {
    header.position = 0;
    for (const { messageCid: cid, message, encodedData } of seeds) {
      const id = header.nextId++;
      const held = new StoredMessage(id, { cid, initial: true, status: 'live' }, JSON.stringify(message), encodedData);
      const entry = { id, cid, digest: 1, protocol: message.descriptor.protocol, time: now };
      draft.set(Table.message + sortable(id), held.encode());
      draft.set(Table.cid + idKey(cid), sortable(id));
      draft.set(Table.log + sortable(++header.position), encodeEntry(entry));
    }
  });
}
