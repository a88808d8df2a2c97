/** `kill -9` in mid-sync. A proxy holds the transfer half way, so that the kill cannot come too early or too late. */
import { beforeAll, expect, test } from 'vitest';
import { signerFor } from '../../src/identity/identity.js';
import { createChatTenant } from '../peers/chat-tenant.js';
import { write } from '../support/cast.js';
import { eventually, Node, post, proxyTo } from './support.js';

/** Calls, acks and a push's receipts fit. Finding the rest by digests, with no checkpoint, takes 80 and 120 KB. */
const MAX_BYTES_AGAINST_THE_FLOW = { pull: 20_000, push: 60_000 };

let tenant, original, total, totalBytes;

beforeAll(async () => {
  tenant = await createChatTenant({ messages: 2_400 });
  original = await new Node(tenant.identity).import(tenant.history);
  const { lines } = await original.export();
  total = lines.length;
  totalBytes = JSON.stringify(lines).length;
});

test.each([
  ['pull', 'device'],
  ['pull', 'provider'],
  ['push', 'device'],
  ['push', 'provider'],
])('a %s resumes from its checkpoint after kill -9 of the %s', async (direction, victim) => {
  const [full, empty] = [original.copy(), new Node(tenant.identity)];
  const [provider, device, flow, against] =
    direction === 'pull' ? [full, empty, 'down', 'up'] : [empty, full, 'up', 'down'];
  let serving = await provider.serve();
  const proxy = await proxyTo(serving.url);
  const stalled = proxy.stallAfter(flow, totalBytes * 0.6);
  const syncing = device.syncLive(proxy.url);
  await stalled;
  const checkpoint = async () => Number((await device.status()).link[direction].contiguousAppliedToken?.position ?? 0);
  await eventually(async () => expect(await checkpoint()).toBeGreaterThan(total * 0.4));

  // A push's checkpoint is saved lazily, or else with the next message that is pulled.
  const note = await write({ name: 'the owner', signer: signerFor(tenant.identity) }, 0);
  expect(await post(serving.url, tenant.did, note)).toBe(202);
  if (direction === 'push') await eventually(async () => expect(await device.cids()).toContain(note.cid));
  const arrived = await empty.cids();
  expect(arrived.length).toBeLessThan(total * 0.7);

  proxy.aimAt(undefined);
  expect((await (victim === 'device' ? syncing : serving).kill('SIGKILL')).signal).toBe('SIGKILL');
  if (victim === 'provider') {
    await syncing.stop();
    serving = await provider.serve();
  }

  const kept = new Set(await empty.cids());
  expect(arrived.filter((cid) => !kept.has(cid))).toEqual([]);
  expect(await provider.cids()).toContain(note.cid);
  expect(await (victim === 'device' ? device : provider).check()).toBe(true);
  const resumesAt = await checkpoint();
  expect(resumesAt).toBeGreaterThan(total * 0.4);

  proxy.reset();
  proxy.aimAt(serving.url);
  const result = await device.sync(proxy.url);

  const { root, messages } = await provider.status();
  expect(result).toMatchObject({ inSync: true, root, refused: 0 });
  expect([messages, result.pulled + result.pushed]).toEqual([total + 1, total + 1 - kept.size]);
  const shareAfterCheckpoint = 1 - resumesAt / tenant.history.length;
  expect(proxy.bytes()[flow]).toBeLessThan(totalBytes * (shareAfterCheckpoint + 0.1));
  expect(proxy.bytes()[against]).toBeLessThan(MAX_BYTES_AGAINST_THE_FLOW[direction]);
  expect(await empty.check()).toBe(true);
});
