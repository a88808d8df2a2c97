/** Apps install their protocol at each start. An older app must leave a newer app's version in place. */
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { isServed } from '../../src/rules/fold/status.js';
import { alice, configure } from '../support/cast.js';
import { openNode } from '../support/cluster.js';
import { modelOf, ranks, shuffled } from '../support/histories.js';
import { allMessages, openHost, settableClock } from '../support/tenant.js';

const protocol = 'https://example.com/tasks';
const having = (...paths) => {
  const each = Object.fromEntries(paths.map((path) => [path, {}]));
  return { protocol, published: true, types: each, structure: each };
};
const [v1, v2, v3] = [having('task'), having('task', 'note'), having('task', 'note', 'tag')];

async function sync(provider, ...nodes) {
  for (const node of nodes) {
    const link = node.linkTo(provider);
    await link.synced().finally(() => link.close());
  }
}

test('an earlier version changes nothing, unless the app asks to go back', async () => {
  const { replica } = await openNode();
  expect(await replica.readProtocol(protocol)).toBeUndefined();
  for (const definition of [v1, v2, v1, v2, v1]) await replica.configureProtocol(definition);
  expect(await replica.readProtocol(protocol)).toEqual(v2);
  expect((await replica.status()).messages).toBe(2);

  await replica.configureProtocol(v1, { downgrade: true });
  expect(await replica.readProtocol(protocol)).toEqual(v1);
  await replica.configureProtocol(v3);
  (await replica.readProtocol(protocol)).types = {};
  expect(await replica.readProtocol(protocol)).toEqual(v3);
});

test.each([
  ['was installed before', [[v1], [v2]], {}],
  ['has a lower number', [[v2, { version: 2 }]], { version: 1 }],
  ['has no number', [[v2, { version: 2 }]], {}],
])('an old app on a fresh device, offline, voids nothing if its version %s', async (_, history, options) => {
  const clock = settableClock(Date.now());
  const [provider, laptop, old] = await Promise.all([1, 2, 3].map(() => openNode({ clock })));
  for (const args of history) await laptop.replica.configureProtocol(...args);
  clock.time += 1_000;
  await old.replica.configureProtocol(v1, options);
  clock.time += 1_000;
  await old.replica.write({ protocol, protocolPath: 'task', data: 'old' });
  await laptop.replica.write({ protocol, protocolPath: 'note', data: 'new' });

  // The provider takes the old definition first, and has to judge it again.
  await sync(provider, old, laptop, old);
  await old.replica.configureProtocol(v1, options);
  for (const { replica } of [provider, laptop, old]) {
    expect(await replica.readProtocol(protocol)).toEqual(v2);
    const { records } = await replica.query({ protocol });
    expect((await Promise.all(records.map((record) => record.text()))).sort()).toEqual(['new', 'old']);
  }
});

test('a higher number installs a definition that was replaced, and a bad number is refused', async () => {
  const { replica } = await openNode();
  for (const definition of [v1, v2]) await replica.configureProtocol(definition);
  await replica.configureProtocol(v1, { version: 3 });
  expect(await replica.readProtocol(protocol)).toEqual(v1);
  for (const version of [0, 1.5, '4'])
    await expect(replica.configureProtocol(v3, { version })).rejects.toMatchObject({ code: 'OptionInvalid' });
});

test("versions in any order give the model's verdicts, and the served ones justify themselves", async () => {
  const header = fc.record(
    { version: fc.integer({ min: 1, max: 2 }), upgrade: fc.constant(true), interim: fc.constant(true) },
    { requiredKeys: [] },
  );
  const steps = fc.array(fc.tuple(fc.constantFrom(v1, v2, v3), header), { minLength: 3, maxLength: 7 });
  let outdated = 0;
  const check = async (plan, order) => {
    const history = await Promise.all(
      plan.map(([definition, header], at) => configure(alice, at, definition, { header })),
    );
    const { statuses } = modelOf(history);
    const { host, tenant } = await openHost();
    for (const item of shuffled(history, order)) await tenant.accept([item]);
    const held = await allMessages(tenant).finally(() => host.close());
    expect(new Map(held.map(({ cid, state }) => [cid, state.status]))).toEqual(statuses);

    const served = history.filter(({ cid }) => isServed(statuses.get(cid)));
    for (const [cid, status] of modelOf(served).statuses) expect(status).toBe(statuses.get(cid));
    outdated += history.length - served.length;
  };
  await fc.assert(fc.asyncProperty(steps, ranks, check), { numRuns: 60 });
  expect(outdated).toBeGreaterThan(10);
});
