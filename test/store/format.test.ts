import { expect, test } from 'vitest';
import { systemRandom } from '../../src/base/clock.js';
import { claimFormat } from '../../src/store/format.js';
import { openForTest, temporaryFolder } from './support.js';

test('a store gets its id once, and keeps it', async () => {
  const location = temporaryFolder();
  const store = await openForTest(location);
  const { storeId } = await claimFormat(store, systemRandom);
  expect(storeId).toMatch(/^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/);
  expect(await store.get(['!format'])).toEqual([`{"version":4,"storeId":"${storeId}"}`]);
  await store.close();
  expect(await claimFormat(await openForTest(location), systemRandom)).toEqual({ storeId });
});

test.each([
  ['!format', '{"version":5}', 'StoreFormatNewer'],
  ['!format', '{"version":4}', 'StoreCorrupt'],
  ['!format', '{"version":2}', 'StoreCorrupt'],
  ['!format', '{"version":1}', 'StoreCorrupt'],
  ['!format', '{"version":1,"storeId":"a"}', 'StoreFormatOlder'],
  ['!format', '{"version":2,"storeId":"a"}', 'StoreFormatOlder'],
  ['!format', '{"version":3,"storeId":"a","upgradeFrom":1}', 'StoreFormatOlder'],
  ['!format', 'null', 'StoreCorrupt'],
  ['!format', '{"vers', 'StoreCorrupt'],
  ['theirs', 'data', 'StoreForeign'],
])('a store with %s = %s is refused as %s, and left alone', async (key, value, code) => {
  const store = await openForTest(temporaryFolder());
  await store.write([[key, value]]);
  await expect(claimFormat(store, systemRandom)).rejects.toMatchObject({ code });
  expect(await store.scan({ gte: '', lt: '~', limit: 9 })).toEqual([[key, value]]);
});
