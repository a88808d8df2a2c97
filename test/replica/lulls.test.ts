/** A bulk load parses its next batch while the disk takes the last one, and not while that one is being judged. */
import { expect, onTestFinished, test } from 'vitest';
import { systemClock } from '../../src/base/clock.js';
import { openStore } from '../../src/store/open.js';
import { intercept } from '../store/support.js';
import { Tenant } from '../../src/replica/tenant.js';
import { alice, write } from '../support/cast.js';
import { openTenant } from '../support/tenant.js';
import { eventually } from '../support/eventually.js';

const bulk = await Promise.all(Array.from({ length: 100 }, (_, at) => write(alice, at)));
const cidsOf = (prepared) => prepared.map(({ message }) => message.cid);

function gate() {
  let open;
  return Object.assign(new Promise((resolve) => (open = resolve)), { open });
}

/** A tenant whose writer is in the middle of a job, until `judged` opens. Its batch then waits for `synced`. */
async function busyTenant({ clock, work = ({ draft }) => draft.set('ztest', 'row') } = {}) {
  const store = await openStore();
  const [begun, judged, synced] = [gate(), gate(), gate()];
  const order = [];
  let isHeld = false;
  const held = (batch) => (order.push('written'), synced.then(() => store.write(batch)));
  const writes = { write: (batch) => (isHeld ? held(batch) : store.write(batch)) };
  const tenant = await openTenant({ store: intercept(store, writes), ...(clock && { clock }) });
  onTestFinished(() => [judged, synced].forEach(({ open }) => open()));
  isHeld = true;
  const job = Tenant.writerOf(tenant).run((txn) => (begun.open(), judged.then(() => work(txn))));
  await begun;
  const watched = Object.defineProperty({ ...bulk[0] }, 'message', {
    get: () => (order.includes('parsed') || order.push('parsed'), bulk[0].message),
  });
  return { tenant, job, judged, synced, order, items: [watched, ...bulk.slice(1)] };
}

test('a large batch is parsed once the one before has left for the disk, and a small one at once', async () => {
  const { tenant, job, judged, synced, order, items } = await busyTenant();
  const prepared = tenant.prepare(items);
  expect(cidsOf(await tenant.prepare(bulk.slice(0, 3)))).toEqual(bulk.slice(0, 3).map(({ cid }) => cid));
  expect(order).toEqual([]);

  judged.open();
  expect(cidsOf(await prepared)).toEqual(bulk.map(({ cid }) => cid));
  expect(order).toEqual(['written', 'parsed']);
  synced.open();
  await job;
});

test('it needs no timer to go on', async () => {
  const { tenant, judged, synced, order, items } = await busyTenant({
    clock: { ...systemClock, after: () => () => {} },
  });
  const prepared = tenant.prepare(items);
  judged.open();
  await eventually(() => expect(order).toEqual(['written']));
  synced.open();
  expect(await prepared).toHaveLength(bulk.length);
});

test('it goes on when the job before it fails', async () => {
  const { tenant, job, judged, order, items } = await busyTenant({ work: () => Promise.reject(new Error('no')) });
  const prepared = tenant.prepare(items);
  judged.open();
  await expect(job).rejects.toThrow('no');
  expect(await prepared).toHaveLength(bulk.length);
  expect(order).toEqual(['parsed']);
});
