import { describe, expect, test } from 'vitest';
import { collect, fromUtf8 } from '../../src/base/bytes.js';
import { explain, explainAttic } from '../../src/replica/query/explain.js';
import { alice, bob, carol, carried, CHAT, chat, configure, grant, remove, update, write } from '../support/cast.js';
import { allMessages, listOf, openHost, openTenant, served, settableClock, visible } from '../support/tenant.js';

const role = 'thread/member';
const DAY_MS = 24 * 3_200_000;
const patches = {
  protocol: CHAT,
  published: true,
  types: { thread: {}, patch: {}, remark: {} },
  structure: { thread: { patch: { $squash: true, remark: {} } } },
};

async function textOf(tenant, { cid }) {
  const [held] = await tenant.rows.messagesByCid([cid]);
  return held?.hasData ? fromUtf8(await collect(tenant.dataOf(held))) : undefined;
}

async function storedBytes({ services: { store } }) {
  const rows = await store.scan({ gte: '!blob', lt: '!bloc', limit: 10_000 });
  return rows.reduce((sum, [, value]) => sum + value.length, 0);
}

describe.each([
  ['small', 'some words'],
  ['large', 'many words '.repeat(10_000)],
])('%s data', (_, text) => {
  test('an initial write without it is not served until it comes', async () => {
    const tenant = await openTenant();
    const record = await write(alice, 1, undefined, { text });
    expect((await tenant.submit({ message: record.message })).outcome).toBe('parked');
    expect((await tenant.submit({ message: record.message })).refusal.status).toBe(409);
    expect(await served(tenant)).toEqual([]);
    expect(await explain(tenant, record.message.recordId)).toMatchObject({ state: 'waiting', code: 'DataMissing' });
    expect((await tenant.submit(record)).outcome).toBe('stored');
    expect(await visible(tenant)).toEqual([record.cid]);
  });

  test('or until its successor does', async () => {
    const tenant = await openTenant();
    const record = await write(alice, 1);
    const edit = await update(alice, 2, record, { text });
    await tenant.submit({ message: record.message });
    expect((await tenant.submit({ message: edit.message })).refusal.status).toBe(400);
    expect(await served(tenant)).toEqual([]);
    await tenant.submit(edit);
    expect((await served(tenant)).map(({ cid }) => cid)).toEqual([record.cid, edit.cid]);
  });

  test('a replicated write without it is served, listed, and seen once it comes', async () => {
    const tenant = await openTenant();
    const record = await write(alice, 1, undefined, { text });
    expect(await tenant.accept([{ message: record.message }])).toMatchObject([{ outcome: 'stored', wantsData: true }]);
    expect([tenant.header.served, tenant.header.wanted, await visible(tenant)]).toEqual([1, 1, []]);
    await tenant.accept([record]);
    expect([tenant.header.wanted, await visible(tenant)]).toEqual([0, [record.cid]]);
  });

  test('an update keeps it, in whichever order the two arrive', async () => {
    const record = await write(alice, 1, undefined, { text });
    const retagged = await update(alice, 2, record, { text: null, tags: { starred: true } });
    for (const order of [
      [record, retagged],
      [retagged, record],
    ]) {
      const tenant = await openTenant({ attic: { settlingMs: 0 } });
      for (const item of order) await tenant.accept([item]);
      await tenant.tidy();
      expect([await visible(tenant), await textOf(tenant, retagged)]).toEqual([[retagged.cid], text]);
    }
  });

  test('knowing its CID yields it to no other record and no other tenant', async () => {
    const { host, tenant } = await openHost();
    const secret = await write(alice, 1, undefined, { text });
    await tenant.submit(secret);
    for (const [who, target] of [
      [alice, tenant],
      [bob, await host.tenant(bob.did)],
    ]) {
      const own = await write(who, 2);
      const claims = [await write(who, 3, undefined, { text }), await update(who, 4, own, { text })];
      await target.submit(own);
      for (const { message } of claims) await target.submit({ message });
      await target.accept(claims.map(({ message }) => ({ message })));
      for (const claim of claims) expect(await textOf(target, claim)).toBeUndefined();
    }
    await host.close();
  });

  test.each([
    ['other bytes', (data) => data.map((byte) => byte ^ 1), 'RecordsWriteDataCidMismatch'],
    ['too few bytes', (data) => data.subarray(1), /RecordsWriteData(Size|Cid)Mismatch/],
    ['too many bytes', (data) => Buffer.concat([data, data]), /RecordsWriteData(Size|Cid)Mismatch/],
  ])('with %s it is refused at both doors, and nothing stays', async (_, damage, code) => {
    const tenant = await openTenant();
    const { message, data } = await write(alice, 1, undefined, { text });
    const receipts = [
      await tenant.submit({ message, data: damage(data) }),
      ...(await tenant.accept([{ message, data: damage(data) }])),
    ];
    for (const { outcome, refusal } of receipts)
      expect([outcome, refusal.code]).toEqual(['refused', expect.stringMatching(code)]);
    expect([await allMessages(tenant), await storedBytes(tenant)]).toEqual([[], 0]);
  });

  test("the tenant's delete or prune erases it at once, also from writes that come later", async () => {
    const tenant = await openTenant();
    const thread = await write(alice, 1, 'thread', { text });
    const message = await write(alice, 2, 'thread/message', { parent: thread, text: `${text}!` });
    const loose = await write(alice, 2, undefined, { text });
    const edits = [
      await update(alice, 3, loose, { text: `${text}?` }),
      await update(alice, 4, loose, { text: `${text}.` }),
    ];
    await tenant.accept([await configure(alice, 0), thread, message, loose, edits[0]]);
    await tenant.submit(await remove(alice, 5, thread, { prune: true }));
    await tenant.submit(await remove(alice, 5, loose));
    await tenant.accept([edits[1], loose, message]);
    expect((await allMessages(tenant)).filter((held) => held.hasData)).toEqual([]);
    expect(await storedBytes(tenant)).toBe(0);
  });

  test("the tenant's prune erases it beneath a record that is hidden already", async () => {
    const tenant = await openTenant();
    const thread = await write(alice, 1, 'thread');
    const patch = await write(alice, 2, 'thread/patch', { parent: thread });
    const remark = await write(alice, 3, 'thread/patch/remark', { parent: patch, text });
    const squash = await write(alice, 4, 'thread/patch', { parent: thread, squash: true });
    await tenant.accept([await configure(alice, 0, patches), thread, patch, remark, squash]);
    expect(await textOf(tenant, remark)).toBe(text);
    await tenant.submit(await remove(alice, 5, thread, { prune: true }));
    expect((await allMessages(tenant)).filter((held) => held.hasData)).toEqual([]);
  });

  test("a delete that the tenant signed in someone else's name erases nothing", async () => {
    const tenant = await openTenant();
    const thread = await write(alice, 1, 'thread', { text });
    const bobs = await grant(
      bob,
      2,
      alice,
      { interface: 'Records', method: 'Delete', protocol: CHAT },
      { delegated: true },
    );
    const retagged = await update(alice, 6, thread, { text: null, tags: { starred: true } });
    await tenant.accept([
      await configure(alice, 0),
      thread,
      await remove(alice, 5, thread, { delegatedGrant: carried(bobs) }),
    ]);
    await tenant.accept([retagged]);
    expect(await textOf(tenant, retagged)).toBe(text);
  });

  test("a guest's delete keeps another guest's in the attic, and it returns if that delete is voided", async () => {
    const clock = settableClock(Date.UTC(2026, 0, 1));
    const tenant = await openTenant({ clock });
    const thread = await write(alice, 1, 'thread');
    const member = await write(alice, 2, role, { parent: thread, recipient: bob.did });
    const other = await write(alice, 2, role, { parent: thread, recipient: carol.did });
    const said = await write(carol, 3, 'thread/message', { parent: thread, role, text });
    const unsaid = await remove(bob, 9, said, { role });
    const moderated = structuredClone(chat);
    moderated.structure.thread.message.$actions[0].can.push('co-delete');
    await tenant.accept([await configure(alice, 0, moderated), thread, member, other, said]);
    await tenant.accept([unsaid]);
    expect((await served(tenant)).find(({ cid }) => cid === said.cid).data).toBeUndefined();

    clock.time += 29 * DAY_MS;
    await tenant.tidy();
    const { position } = tenant.log;
    const removal = await remove(alice, 5, member);
    await tenant.accept([removal]);
    expect([await visible(tenant), await textOf(tenant, said)]).toEqual([
      [thread.cid, other.cid, said.cid].sort(),
      text,
    ]);
    expect(await tenant.log.read(position, 10)).toContainEqual(
      expect.objectContaining({ cid: said.cid, event: 'return' }),
    );
    expect(await listOf(explainAttic(tenant))).toMatchObject([
      { cid: unsaid.cid, state: 'void', decidedBy: removal.cid },
    ]);
  });
});

test('large data is stored once, for however many records and tenants, and goes with the last', async () => {
  const { host, tenant } = await openHost();
  const other = await host.tenant(bob.did);
  const text = 'x'.repeat(200_000);
  const records = [
    [alice, tenant, 1],
    [alice, tenant, 2],
    [bob, other, 1],
  ];
  for (const each of records) {
    const [who, target, at] = each;
    each.push(await write(who, at, undefined, { text }));
    await target.submit(each[3]);
  }
  expect(await storedBytes(tenant)).toBeLessThan(210_000);
  for (const [who, target, , record] of records) {
    expect(await textOf(target, record)).toBe(text);
    await target.submit(await remove(who, 3, record));
  }
  expect(await storedBytes(tenant)).toBe(0);
  await host.close();
});

test('a grant keeps its data for good, and is refused without it', async () => {
  const tenant = await openTenant({ attic: { settlingMs: 0 } });
  const granted = await grant(alice, 1, bob, { interface: 'Records', method: 'Write', protocol: CHAT });
  expect(await tenant.accept([{ message: granted.message }])).toMatchObject([
    { refusal: { code: 'PermissionDataMissing' } },
  ]);
  await tenant.accept([granted, await remove(alice, 2, granted)]);
  await tenant.tidy();
  expect(fromUtf8((await served(tenant))[0].data)).toBe(fromUtf8(granted.data));
});
