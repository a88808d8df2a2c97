/** An app that ignores conflicts, on devices that sync through a provider. */
import { cpSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { collect, fromUtf8 } from '../../src/base/bytes.js';
import { openReplica } from '../../src/index.js';
import { headWrites } from '../../src/replica/index.js';
import { alice } from '../support/cast.js';
import { tempFolder } from '../support/cli.js';
import { openProvider, post, request } from '../support/provider.js';

async function stage() {
  const { url, tenant } = await openProvider();
  async function open(location?) {
    const replica = await openReplica({ identity: alice.identity, location });
    onTestFinished(() => replica.close());
    return replica;
  }
  async function sync(...replicas) {
    for (const replica of replicas) {
      const link = replica.sync(url);
      await link.synced();
      await link.close();
    }
  }
  const heads = async ({ recordId }) =>
    Promise.all(
      (await headWrites(tenant.rows, recordId)).map(async (each) => fromUtf8(await collect(tenant.dataOf(each)))),
    );
  return { url, tenant, open, sync, heads };
}

test('edits in turn are no conflict, and later edits leave a real one in place, however often the store is opened', async () => {
  const { open, sync, heads } = await stage();
  const location = tempFolder();
  let phone = await open(location);
  const laptop = await open();
  const note = await laptop.write({ data: 'start' });
  for (const [turn, device] of [laptop, phone, laptop].entries()) {
    await sync(device);
    await device.update(note.recordId, { data: `turn ${turn}` });
    await sync(device);
  }
  expect(await heads(note)).toEqual(['turn 2']);

  await sync(phone);
  await phone.update(note.recordId, { data: 'by the phone' });
  await new Promise((resolve) => setTimeout(resolve, 2));
  await laptop.update(note.recordId, { data: 'by the laptop' });
  await sync(laptop, phone);
  for (let count = 0; count < 7; count++) {
    await phone.close();
    phone = await open(location);
    await phone.update(note.recordId, { data: `later ${count}` });
  }
  await sync(phone);
  expect(await heads(note)).toEqual(['later 6', 'by the phone']);
});

test('the same edit on two devices is no conflict, and the next edit replaces both', async () => {
  const { tenant, open, sync, heads } = await stage();
  const [phone, laptop] = [await open(), await open()];
  const note = await laptop.write({ data: 'start' });
  await sync(laptop, phone);
  for (const device of [phone, laptop]) await device.update(note.recordId, { data: 'done' });
  await sync(phone, laptop);
  expect([await heads(note), tenant.header.conflicts ?? 0]).toEqual([['done', 'done'], 0]);
  await laptop.update(note.recordId, { data: 'next' });
  await sync(laptop);
  expect(await heads(note)).toEqual(['next']);
});

test('a copied folder is a device of its own', async () => {
  const { open, sync, heads } = await stage();
  const [here, there] = [tempFolder(), tempFolder()];
  const first = await open(here);
  const note = await first.write({ data: 'start' });
  await first.update(note.recordId, { data: 'before the copy' });
  await first.close();
  cpSync(here, there, { recursive: true });

  const copies = [await open(here), await open(there)];
  for (const [at, copy] of copies.entries()) {
    for (let count = 0; count < 3; count++) await copy.update(note.recordId, { data: `copy ${at}, edit ${count}` });
  }
  await sync(...copies);
  expect((await heads(note)).sort()).toEqual(['copy 0, edit 2', 'copy 1, edit 2']);
});

test('nobody can read a record whose newest write is published while another head is not', async () => {
  const { url, tenant, open, sync } = await stage();
  const [phone, laptop] = [await open(), await open()];
  const { recordId } = await laptop.write({ data: 'draft', published: true });
  await sync(laptop, phone);
  const read = async () =>
    (await post(url, await request('RecordsRead', { filter: { recordId } }, null))).reply.status.code;
  expect(await read()).toBe(200);

  await laptop.update(recordId, { published: false });
  await sync(laptop);
  await new Promise((resolve) => setTimeout(resolve, 2));
  const stale = await phone.update(recordId, { data: 'my address' });
  await tenant.accept([{ message: stale.message, data: await stale.bytes() }]);
  expect(await read()).toBe(401);

  const tablet = await open();
  await sync(tablet);
  expect(await tablet.read(recordId)).toMatchObject({ cid: stale.cid, published: false });
  expect(await tablet.update(recordId, { tags: { seen: true } })).toMatchObject({ published: false });
});
