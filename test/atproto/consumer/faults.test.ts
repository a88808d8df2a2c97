import fc from 'fast-check';
import { expect, test } from 'vitest';
import { openStore } from '../../../src/store/open.js';
import { hurriedClock, notes, pathsAndCids, startWorld, Table } from '../support/consumer.js';

const RUNS = 15 * Number(process.env.RUNS ?? 1);
const ACCOUNTS = 3;

const oneOf = (weights) =>
  fc.oneof(...Object.entries(weights).map(([value, weight]) => ({ arbitrary: fc.constant(value), weight })));

const steps = fc.array(
  fc.record({
    account: fc.nat(ACCOUNTS - 1),
    texts: fc.dictionary(fc.constantFrom(...'abcdef'), fc.constantFrom('1', '2', null), { maxKeys: 3 }),
    act: oneOf({ commit: 20, sync: 1, rotate: 1, deactivate: 1, delete: 1 }),
    frame: oneOf({ sent: 6, dropped: 2, doubled: 1, late: 2 }),
    /** A late or doubled frame keeps its number, or gets a new one from a relay on the way. */
    isRenumbered: fc.boolean(),
    then: oneOf({ nothing: 6, wait: 6, disconnect: 1, crash: 2 }),
    /** How many more writes reach the disk before a crash. */
    writes: fc.nat(3),
  }),
  { minLength: 5, maxLength: 40, size: 'max' },
);

/** A disk that loses power: from some write on, nothing is stored and nothing is answered as stored. */
function mortal(store) {
  let writesLeft = Infinity;
  const write = (batch) => (writesLeft-- > 0 ? store.write(batch) : Promise.reject(new Error('The power is off.')));
  const view = { write, get: (keys) => store.get(keys), scan: (range) => store.scan(range) };
  return { view, dieAfter: (writes) => (writesLeft = writes) };
}

test('with frames dropped, doubled and reordered, and crashes, a table of the events ends equal to the repositories', async () => {
  const seen = { resyncs: 0, live: 0, crashes: 0 };
  await fc.assert(
    fc.asyncProperty(steps, fc.boolean(), async (script, isListed) => {
      const world = await startWorld();
      const { upstream, plc, host } = world;
      const repos = Array.from({ length: ACCOUNTS }, (_, index) => world.account(notes(index ? { a: '0' } : {})));
      const [store, table, clock] = [await openStore(), new Table(), hurriedClock()];
      const dids = isListed ? repos.map(({ did }) => did) : undefined;
      let disk, app;
      const begin = async () => {
        disk = mortal(store);
        app = await world.follow({ store: disk.view, table, clock, dids, idle: false });
      };
      const end = async () => {
        await app.consumer.close().catch(() => undefined);
        await app.done.catch((error) => expect(error.message).toBe('The power is off.'));
        seen.resyncs += app.resyncs.length;
        seen.live += app.events.filter(({ live }) => live).length;
      };
      const late = [];

      await begin();
      for (const { account, texts, act, frame, isRenumbered, then, writes } of script) {
        const repo = repos[account];
        const { did } = repo;
        if (then === 'crash') disk.dieAfter(writes);
        if (act === 'rotate') {
          repo.rotateKey();
          plc.publish(repo, host.url);
          if (frame !== 'dropped') upstream.send('#identity', { did });
        } else if (act === 'deactivate' || act === 'delete') {
          upstream.setStatus(did, { active: false, status: `${act}d` });
        } else if (upstream.statuses.delete(did) && frame !== 'dropped') {
          upstream.send('#account', { did, active: true });
        }
        const commit = repo.commit(notes(texts));
        const [type, payload] = act === 'sync' ? ['#sync', repo.sync()] : ['#commit', commit];
        const numbered = { ...payload, seq: ++upstream.seq };
        const due = late.splice(0);
        if (frame === 'sent' || frame === 'doubled') upstream.send(type, numbered);
        if (frame === 'late' || frame === 'doubled') late.push([type, isRenumbered ? payload : numbered]);
        for (const each of due) upstream.send(...each);

        if (then !== 'nothing') await new Promise((resolve) => setTimeout(resolve, 4));
        if (then === 'disconnect') upstream.disconnect();
        if (then !== 'crash') continue;
        disk.dieAfter(0);
        await end();
        seen.crashes++;
        await begin();
      }

      // The faults stop. One more commit of each account gets through, with no word that it is active again.
      upstream.statuses.clear();
      for (const repo of repos) world.write(repo, { last: '1' });
      await app.until(
        () => (clock.pass(50), app.consumer.status.waiting === 0 && app.consumer.status.cursor >= upstream.seq),
      );
      await app.idle();
      for (const repo of repos) expect(table.of(repo.did)).toEqual(pathsAndCids(repo));
      await end();
      world.stop();
    }),
    { numRuns: RUNS, endOnFailure: true },
  );
  expect(Math.min(...Object.values(seen))).toBeGreaterThan(RUNS / 2);
}, 3_600_000);
