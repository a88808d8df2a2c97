import fc from 'fast-check';
import { expect, test } from 'vitest';
import { keyOf } from '../../src/rules/fold/place.js';
import { isServed } from '../../src/rules/fold/status.js';
import { historyOf, modelOf, plans, ranks, runs, shuffled } from '../support/histories.js';
import { allMessages, openHost, root, served, settableClock, visible } from '../support/tenant.js';

const labelled = (history, statusOf) => history.map(({ cid, label }) => `${label}: ${statusOf(cid)}`);

async function statusesIn(tenant, history) {
  const held = new Map((await allMessages(tenant)).map(({ cid, state }) => [cid, state.status]));
  return labelled(history, (cid) => held.get(cid));
}

async function withTenants(count, use, options?) {
  const opened = await Promise.all(Array.from({ length: count }, () => openHost(options)));
  try {
    await use(...opened.map(({ tenant }) => tenant));
  } finally {
    for (const { host } of opened) await host.close();
  }
}

async function feed(tenant, items, batchSize) {
  for (let at = 0; at < items.length; at += batchSize) await tenant.accept(items.slice(at, at + batchSize));
}

/** Which races a history reaches, as the model saw them. */
function racesIn(history) {
  const { order, verdicts, statuses } = modelOf(history);
  const byCid = new Map(history.map((item) => [item.cid, item.message]));
  const races = new Set();
  for (const [cid, { refusal, duplicateOf, purges, ends }] of verdicts) {
    const decider = byCid.get(refusal?.decidedBy)?.descriptor;
    const byDelete = decider?.method === 'Delete';
    if (refusal?.code === 'RecordsWriteNotAllowedAfterDelete' && byDelete) races.add('update and delete');
    if (refusal?.code === 'RecordAlreadyGone' && byDelete) races.add('two deletes');
    if (refusal?.code.endsWith('RoleRecordNotFound') && byDelete) races.add("a role's use and its removal");
    if (duplicateOf) races.add('the same role given twice');
    if (refusal?.code.endsWith('IncorrectProtocolPath') && byDelete) races.add("a child and its parent's delete");
    const isLaterVersion =
      decider?.method === 'Configure' &&
      !/^(forum v0|notes)$/.test(history.find((item) => item.cid === refusal.decidedBy).label);
    if (isLaterVersion) races.add('a write and a protocol change');
    if (refusal?.code.endsWith('GrantRevoked')) races.add("a grant's use and its revocation");
    if (refusal?.code.endsWith('GrantExpired')) races.add("a grant's use and its expiry");
    if (refusal?.code.endsWith('SquashBackstop')) races.add('a write under a squash');
    if (refusal?.code.endsWith('RecordLimitExceeded')) races.add('two records for one slot');
    if (purges?.length) races.add('a purge');
    if (ends?.length) races.add('a delete of one copy of a role');
    if (verdicts.get(cid).creates && statuses.get(cid) === 'displaced') races.add('a hidden leaf');
  }
  if ([...statuses.values()].includes('conflict')) races.add('two updates that did not see each other');
  order.slice(1).forEach((message, at) => {
    if (keyOf(message) < keyOf(order[at])) races.add('a skewed clock');
    if (message.descriptor.messageTimestamp === order[at].descriptor.messageTimestamp) races.add('equal timestamps');
  });
  return races;
}

test("every order of arrival, with duplicates, gives the model's state and one root", async () => {
  const reached = {};
  await fc.assert(
    fc.asyncProperty(plans(), ranks, fc.integer({ min: 1, max: 6 }), async (plan, order, batchSize) => {
      const history = await historyOf(plan);
      const { statuses } = modelOf(history);
      for (const race of racesIn(history)) reached[race] = (reached[race] ?? 0) + 1;

      await withTenants(2, async (atOnce, bitByBit) => {
        await atOnce.accept(history);
        await feed(bitByBit, shuffled([...history, ...history.slice(-5)], order), batchSize);
        const expected = labelled(history, (cid) => statuses.get(cid));
        expect(await statusesIn(atOnce, history)).toEqual(expected);
        expect(await statusesIn(bitByBit, history)).toEqual(expected);
        // An author's delete that was valid for a while has erased their bytes, until a peer supplies them again.
        const erased = (await allMessages(bitByBit)).filter(({ state }) => state.withheld);
        await bitByBit.accept(
          (await served(atOnce)).filter(({ message }) =>
            erased.some((each) => each.message.recordId === message.recordId),
          ),
        );
        expect(await visible(bitByBit)).toEqual(await visible(atOnce));
        expect(await root(bitByBit)).toBe(await root(atOnce));
      });
    }),
    runs(400),
  );
  console.table(reached);
  expect(Object.keys(reached)).toHaveLength(16);
});

test('three replicas that each get a part, and then exchange what they serve, agree with the model', async () => {
  await fc.assert(
    fc.asyncProperty(plans(), ranks, async (plan, order) => {
      const history = await historyOf(plan);
      await withTenants(3, async (...tenants) => {
        const parts = tenants.map((_, part) => history.filter((_, at) => [part, 3].includes(order[at] % 4)));
        for (const [part, tenant] of tenants.entries()) await feed(tenant, shuffled(parts[part], order), 2);
        for (let moved = true; moved;) {
          moved = false;
          for (const from of tenants) {
            for (const to of tenants) {
              const before = to.header.nextId;
              await to.accept(await served(from));
              moved ||= to.header.nextId > before;
            }
          }
        }

        const { statuses } = modelOf(history);
        const whole = history.filter(({ cid }) => isServed(statuses.get(cid)));
        for (const tenant of tenants) {
          expect(await statusesIn(tenant, whole)).toEqual(labelled(whole, (cid) => statuses.get(cid)));
          expect(tenant.header.served).toBe(whole.length);
          expect(await root(tenant)).toBe(await root(tenants[0]));
        }
      });
    }),
    runs(80),
  );
});

test('the served set justifies itself: no message outside it changes a verdict', async () => {
  await fc.assert(
    fc.asyncProperty(plans(32), ranks, async (plan, keep) => {
      const history = await historyOf(plan);
      const { statuses } = modelOf(history);
      const servedIn = (outcome) => labelled(history, (cid) => (isServed(outcome.get(cid)) ? outcome.get(cid) : '-'));
      for (const share of [0, 250, 500, 750]) {
        const between = history.filter(({ cid }, at) => isServed(statuses.get(cid)) || keep[at] < share);
        expect(servedIn(modelOf(between).statuses)).toEqual(servedIn(statuses));
      }
    }),
    runs(500),
  );
});

test("an empty replica reaches another's root and state from its served set, also once its attic has expired", async () => {
  await fc.assert(
    fc.asyncProperty(plans(), ranks, async (plan, order) => {
      const history = await historyOf(plan);
      const clock = settableClock(Date.UTC(2026, 0, 1));
      const check = async (source, early, late) => {
        await feed(source, shuffled(history, order), 5);
        await early.accept(await served(source));
        const before = [await root(source), await visible(source)];

        clock.time += 31 * 24 * 3_600_000;
        await source.tidy();
        expect(source.header).toMatchObject({ atticMessages: 0, atticBytes: 0 });
        // All that is left beside the served set is the tenant's own text under someone else's edit or delete.
        const left = (await allMessages(source)).filter((stored) => !stored.served);
        expect(left.filter(({ state, message }) => !state.reserved || message.author !== source.did)).toEqual([]);
        await feed(late, shuffled(await served(source), order), 3);
        for (const tenant of [source, early, late]) expect([await root(tenant), await visible(tenant)]).toEqual(before);
      };
      await withTenants(3, check, { clock });
    }),
    runs(100),
  );
});
