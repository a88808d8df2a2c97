/** A tenant that the reference SDK made goes from one process to another. */
import { beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { createChatTenant } from '../peers/chat-tenant.js';
import { DataStream, Message, openReferenceDwn, RecordsQuery, RecordsRead } from '../peers/reference.js';
import { signerFor } from '../../src/identity/identity.js';
import { hashOf, Node } from './support.js';

// Each takes about 25 seconds, and many times that on a busy machine.
vi.setConfig({ testTimeout: 300_000, hookTimeout: 300_000 });

describe('10,000 messages and a 50 MB file', () => {
  let tenant, original, status, exportHash;

  beforeAll(async () => {
    tenant = await createChatTenant({ messages: 10_000, fileBytes: 50 * 2 ** 20 });
    original = await new Node(tenant.identity).import(tenant.history);
    status = await original.status();
    exportHash = (await original.export()).hash;
  });

  async function expectWholeCopy(node) {
    expect(await node.status()).toMatchObject({
      root: status.root,
      messages: status.messages,
      missingData: { count: 0 },
    });
    const { hash, lines } = await node.export();
    expect(hash).toBe(exportHash);
    const file = lines.find(({ message }) => message.recordId === tenant.file.recordId);
    expect(hashOf(Buffer.from(file.data, 'base64url'))).toBe(hashOf(tenant.file.data));
    expect(await node.check()).toBe(true);
  }

  test('are imported whole: only updates that were overtaken are not served', () => {
    const lastOfRecord = new Map(
      tenant.history.map(({ message }) => [message.recordId ?? message.descriptor.recordId, message]),
    );
    const overtaken = tenant.history.filter(
      ({ message }) => isUpdate(message) && lastOfRecord.get(message.recordId) !== message,
    );
    expect(status.messages).toBe(10_000 - overtaken.length);
  });

  test('are pulled by an empty node', async () => {
    const [provider, device] = [original.copy(), new Node(tenant.identity)];
    const { url } = await provider.serve();

    const result = await device.sync(url);

    expect(result).toMatchObject({ inSync: true, root: status.root, pulled: status.messages, pushed: 0, refused: 0 });
    await expectWholeCopy(device);
    expect([(await provider.status()).root, await provider.check()]).toEqual([status.root, true]);
  });

  test('are pushed to an empty provider', async () => {
    const [provider, device] = [new Node(tenant.identity), original.copy()];
    const serving = await provider.serve();

    const result = await device.sync(serving.url);
    await serving.kill();

    expect(result).toMatchObject({ inSync: true, root: status.root, pulled: 0, pushed: status.messages, refused: 0 });
    await expectWholeCopy(provider);
  });
});

test('a synced node shows the records and data of a reference DWN that was given the original history', async () => {
  const { did, identity, history } = await createChatTenant({ messages: 500, fileBytes: 600_000 });
  const sorts = new Set(history.flatMap(({ message }) => sortsOf(message)));
  expect([...sorts].sort()).toEqual([
    'Configure',
    'Delete',
    'ES256',
    'ES256K',
    'EdDSA',
    'Write',
    'attested',
    'delegated',
    'owned',
    'update',
  ]);

  const [provider, device] = [await new Node(identity).import(history), new Node(identity)];
  await device.sync((await provider.serve()).url);
  const { lines } = await device.export('--live-only');
  const ours = lines.map(({ cid, data }) => [cid, hashOf(Buffer.from(data, 'base64url'))]);

  const dwn = await openReferenceDwn();
  onTestFinished(dwn.close);
  for (const { message, data } of history) {
    const { status } = await dwn.processMessage(did, message, { dataStream: data && DataStream.fromBytes(data) });
    expect(status.code, status.detail).toBe(202);
  }
  const theirs = await recordsOf(dwn, did, signerFor(identity));

  expect(theirs.length).toBeGreaterThan(350);
  expect(ours.sort()).toEqual(theirs.sort());
});

const isUpdate = ({ descriptor }) =>
  descriptor.method === 'Write' && descriptor.dateCreated !== descriptor.messageTimestamp;

function sortsOf(message) {
  const { descriptor, attestation, authorization } = message;
  return [
    isUpdate(message) ? 'update' : descriptor.method,
    JSON.parse(Buffer.from(authorization.signature.signatures[0].protected, 'base64url').toString()).alg,
    attestation && 'attested',
    authorization.ownerSignature && 'owned',
    authorization.authorDelegatedGrant && 'delegated',
  ].filter(Boolean);
}

/** For each record that the reference shows its tenant: the CID of its current write, and the hash of its data. */
async function recordsOf(dwn, did, signer) {
  const ask = async (Request, filter) => dwn.processMessage(did, (await Request.create({ filter, signer })).message);
  const { entries } = await ask(RecordsQuery, { dateCreated: { from: '2000-01-01T00:00:00.000000Z' } });
  const records = [];
  for (const { encodedData, initialWrite, ...message } of entries) {
    const data = encodedData
      ? Buffer.from(encodedData, 'base64url')
      : await DataStream.toBytes((await ask(RecordsRead, { recordId: message.recordId })).entry.data);
    records.push([await Message.getCid(message), hashOf(data)]);
  }
  return records;
}
