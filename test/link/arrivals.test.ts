import { expect, test } from 'vitest';
import { Arrivals } from '../../src/link/stream/arrivals.js';
import { alice, write } from '../support/cast.js';
import { openTenant } from '../support/tenant.js';

test('dropping the frames lets go of the data of each, also after one that fails', async () => {
  const [candidate] = await (await openTenant()).prepare([await write(alice, 1)]);
  const released = [];
  const blobOf = (name) => ({ release: () => (released.push(name), Promise.reject(new Error('broken'))) });
  const tenant = { prepare: async ([name]) => [{ ...candidate, blob: blobOf(name) }] };
  const subscribe = async (_socket, _cursor, { frame }) => {
    for (const name of ['first', 'second']) frame({ type: 'events', entries: [name] }, 1);
  };
  const arrivals = new Arrivals({ tenant, remote: { subscribe } }, undefined, undefined);

  await arrivals.drop();

  expect([released, arrivals.isEmpty]).toEqual([['first', 'second'], true]);
});
