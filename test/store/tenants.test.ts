import { expect, test, vi } from 'vitest';
import { newHeader } from '../../src/replica/storage/header.js';
import { Table, TENANT_LIST, tenantPrefix } from '../../src/replica/storage/layout.js';
import { runMaintenance, MAINTENANCE_INTERVAL_MS } from '../../src/replica/maintenance/schedule.js';
import { chatStory, fileRecord } from '../cli/support.js';
import { alice, bob, write } from '../support/cast.js';
import { listOf, openHost, root, settableClock } from '../support/tenant.js';
import { hostOn, problemsIn } from './sharing.js';
import { intercept, keysOf, openForTest } from './support.js';

const text = 'large '.repeat(30_000);

async function withAliceAndBob(store) {
  const { host, tenant } = await openHost({ store });
  await (await host.tenant(bob.did)).submit(await write(bob, 1, undefined, { text }));
  const keysBefore = await keysOf(store);
  const files = [await write(alice, 20, undefined, { text }), await fileRecord(new Uint8Array(300_000))];
  await tenant.accept([...Object.values(await chatStory()), ...files], { rows: [['link/one', '{}']] });
  await root(tenant);
  return { host, tenant, keysBefore };
}

test('erasing a tenant leaves the rows that were there without it, and lets it begin anew', async () => {
  const store = await openForTest();
  const { host, tenant, keysBefore } = await withAliceAndBob(store);
  await host.erase(alice.did);
  await expect(tenant.accept([await write(alice, 30)])).rejects.toMatchObject({ code: 'TenantErased' });
  expect(await keysOf(store)).toEqual(keysBefore);

  const anew = await host.tenant(alice.did);
  await anew.accept([await write(alice, 30)]);
  expect(anew.header).toMatchObject({ served: 1, streamId: tenant.header.streamId });
  expect(anew.header.epoch).not.toBe(tenant.header.epoch);
  expect(await problemsIn(host)).toEqual([]);
  await host.close();
});

test('an erasure that a crash cuts short at any write is finished by the chores', async () => {
  for (let allowed = 1, isErased = false; !isErased; allowed++) {
    const store = await openForTest();
    let left = Infinity;
    const write = (batch) => (left-- > 0 ? store.write(batch) : Promise.reject(new Error('killed')));
    const { host, keysBefore } = await withAliceAndBob(intercept(store, { write, close: async () => {} }));
    left = allowed;
    isErased = await host.erase(alice.did).then(
      () => true,
      () => false,
    );
    await host.close();
    await runMaintenance((await hostOn(undefined, { store, did: bob.did })).host, () => false);
    expect(await keysOf(store)).toEqual(keysBefore);
  }
});

test("a tenant with nothing but a link's row is not listed", async () => {
  const { host, tenant } = await hostOn(undefined);
  await tenant.commit([], { rows: [['link/failed', '{}']] });
  expect(await listOf(host.tenants())).toEqual([]);
  await tenant.submit(await write(alice, 1));
  expect(await listOf(host.tenants())).toEqual([alice.did]);
});

test('of many tenants each has its chores done once a day, and one with blocked messages every hour', async () => {
  const clock = settableClock(0);
  const { host } = await hostOn(undefined, { clock, runsMaintenance: false });
  const dids = Array.from({ length: 600 }, (_, at) => `did:example:${at}`);
  await host.services.store.write(
    dids.flatMap((did, at) => [
      [TENANT_LIST + tenantPrefix(did), did],
      [tenantPrefix(did) + Table.header, JSON.stringify({ ...newHeader(did, 's', 'e'), blocked: at === 0 ? 1 : 0 })],
    ]),
  );
  const opened = vi.spyOn(host, 'tenant');
  for (let hour = 0; hour < 24; hour++, clock.time += MAINTENANCE_INTERVAL_MS) {
    const before = opened.mock.calls.length;
    await runMaintenance(host, () => false);
    expect(opened.mock.calls.length - before).toBeLessThan(dids.length / 10);
  }
  expect(opened.mock.calls.flat().sort()).toEqual([...dids, ...new Array(23).fill(dids[0])].sort());
});
