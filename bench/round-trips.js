// How often a link waits for the other side: when it is in sync already, and when a few messages differ.
import assert from 'node:assert/strict';
import { cp } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { openReplica } from '../dist/index.js';
import { wholeChat } from './support/whole-chat.js';
import { CHAT, owner, person } from './support/chat.js';
import { importHistory, whileServing } from './support/commands.js';
import { OPENING_ROUND_TRIPS, reportDifferences, ROUND_TRIP_MS, withReplica } from './support/differences.js';
import { atDistance } from './support/distant.js';
import { Figure, report } from './support/figures.js';
import { cachedHistory } from './support/inputs.js';

const ONE = Figure.of('the limit', 'round trip', 1);

export async function run({ quick, folder }) {
  const messages = quick ? 2_000 : 30_000;
  const [provider, device, guest] = ['provider', 'device', 'guest'].map((name) => join(folder, name));
  await importHistory(await cachedHistory(wholeChat, { messages, curves: ['Ed25519'] }), provider);
  await cp(provider, device, { recursive: true });
  await reportDifferences({ provider, device, messages });

  const { did, identity } = person('grantee');
  await whileServing(provider, (url) =>
    atDistance(url, { roundTripMs: ROUND_TRIP_MS }, async (proxy) => {
      const grants = await withReplica(device, async (replica) => {
        const scope = { interface: 'Messages', method: 'Read' };
        const grant = await replica.grant({ grantee: did, scope, expires: new Date(Date.now() + 3_600_000) });
        await reportInSync('the tenant', replica, proxy, {});
        await reportInSync('a protocol', replica, proxy, { scope: { protocol: CHAT } });
        return [grant.recordId];
      });
      await cp(device, guest, { recursive: true });
      const replica = await openReplica({ identity, tenant: owner.did, location: guest });
      try {
        await reportInSync('the tenant by a grant', replica, proxy, { grants });
        await reportInSync('a protocol by a grant', replica, proxy, { grants, scope: { protocol: CHAT } });
      } finally {
        await replica.close();
      }
    }),
  );
}

/** Brings a link into sync. Then it is asked again, and then a new one goes on from its checkpoints. */
async function reportInSync(label, replica, proxy, options) {
  const first = replica.sync(proxy.url, options);
  const { root } = await first.synced();
  async function roundTripsOf(link) {
    const before = proxy.roundTrips();
    assert.deepEqual(await link.synced(), { root });
    return proxy.roundTrips() - before;
  }
  // What is still under way must not be counted.
  await sleep(2 * ROUND_TRIP_MS);
  const again = await roundTripsOf(first);
  await first.close();
  await sleep(2 * ROUND_TRIP_MS);
  const link = replica.sync(proxy.url, options);
  const anew = (await roundTripsOf(link)) - OPENING_ROUND_TRIPS;
  await link.close();
  report(Figure.of(`in sync, ${label}: on an open link`, 'round trips', again), [ONE, { atMost: 1 }]);
  report(Figure.of(`in sync, ${label}: once a new socket is open`, 'round trips', anew), [ONE, { atMost: 1 }]);
}
