import { expect, test, vi } from 'vitest';
import { QUIET_SLICE_MESSAGES, SLICE_MESSAGES, FairScheduler } from '../../src/provider/tenants/fair-scheduler.js';
import { fakeTimers, turns as ticks } from '../net/servers.js';
import { alice, bob, configure, write } from '../support/cast.js';
import { openProvider, openSocket, post } from '../support/provider.js';
import { pushing, signedCall } from './support.js';

const ITEMS = Array.from({ length: 3 * SLICE_MESSAGES }, (_, at) => at);
const instant = async () => undefined;

test('bulk work is sliced only for as long as another tenant is being served', async () => {
  let nowMs = 0;
  const turns = new FairScheduler(() => nowMs);
  const sizesOf = async (stepMs) => {
    const sizes = [];
    expect(await turns.bulk('a', ITEMS, async (some) => (sizes.push(some.length), (nowMs += stepMs), some))).toEqual(
      ITEMS,
    );
    return sizes;
  };
  await turns.request('a', 'here', instant);
  expect(await sizesOf(0)).toEqual([ITEMS.length]);
  await turns.request('b', 'here', instant);
  await turns.request('a', 'here', instant);
  expect(await sizesOf(0)).toEqual(Array(3).fill(SLICE_MESSAGES));
  expect(await sizesOf(60_000)).toEqual([SLICE_MESSAGES, 2 * SLICE_MESSAGES]);
});

test('slices are larger while no other tenant has asked for a moment', async () => {
  let nowMs = 0;
  const [turns, sizes] = [new FairScheduler(() => nowMs), []];
  await turns.request('b', 'here', instant);
  await turns.bulk('a', Array(QUIET_SLICE_MESSAGES + 3 * SLICE_MESSAGES).fill(0), async (some) => {
    nowMs += 500;
    if (sizes.push(some.length) >= 2) await turns.request('b', 'here', instant);
    return some;
  });
  expect(sizes).toEqual([SLICE_MESSAGES, QUIET_SLICE_MESSAGES, SLICE_MESSAGES, SLICE_MESSAGES]);
});

test('a slice that a request has run into is followed by a rest of four times its length', async () => {
  let nowMs = 0;
  const turns = new FairScheduler(() => nowMs);
  await turns.request('b', 'here', instant);
  const begins = [];
  await turns.bulk('a', ITEMS, async (some) => {
    if (begins.push(performance.now()) === 1) await turns.request('b', 'here', async () => (nowMs += 30));
    return some;
  });
  expect(begins[1] - begins[0]).toBeGreaterThan(110);
});

test("in company a client's flood waits, others do not, and what hangs gives up its place", async () => {
  fakeTimers();
  const turns = new FairScheduler(() => 0);
  await turns.request('b', 'here', instant);
  let started = 0;
  for (let each = 0; each < 20; each++) void turns.request('a', 'here', () => new Promise(() => started++));
  await Promise.all([turns.request('b', 'here', instant), turns.request('a', 'there', instant), ticks()]);
  expect(started).toBe(4);
  await vi.advanceTimersByTimeAsync(50);
  expect(started).toBe(8);
});

test('a push in company is committed in slices, oldest first, and holds up no other tenant on its socket', async () => {
  const { url, host, tenant } = await openProvider({ open: true });
  const items = [await configure(alice, 0), ...(await Promise.all(ITEMS.map((at) => write(alice, 1 + at, 'thread'))))];
  const [socket, note] = [await openSocket(url), await write(bob, 1)];
  const calls = [
    await signedCall(url, 'replica.push', pushing(items.toReversed())),
    await signedCall(url, 'replica.push', { who: bob, target: bob.did, ...pushing([note]) }),
  ];

  const { promise: bobIsDone, resolve } = deferred();
  const commit = tenant.commit.bind(tenant);
  const spy = vi.spyOn(tenant, 'commit').mockImplementation((...args) => bobIsDone.then(() => commit(...args)));
  const now = vi.spyOn(performance, 'now').mockReturnValue(0);
  try {
    await post(url, note.message, note.data, bob.did);
    const [hers] = await Promise.all([socket.call(calls[0]), socket.call(calls[1]).then(resolve)]);
    expect(hers.result.reply).toMatchObject({ status: { code: 200 }, receipts: [] });
  } finally {
    now.mockRestore();
  }
  expect(spy.mock.calls.map(([prepared]) => prepared.length)).toEqual([...Array(3).fill(SLICE_MESSAGES), 1]);
  expect((await host.tenant(alice.did)).header.served).toBe(items.length);
});

function deferred() {
  let resolve;
  return { promise: new Promise((done) => (resolve = done)), resolve };
}
