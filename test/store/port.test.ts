import { describe, expect, test } from 'vitest';
import { openStore } from '../../src/store/open.js';
import { Overlay } from '../../src/store/overlay.js';
import { under } from '../../src/store/port.js';
import { storeAcceptance } from '../../src/testing/index.js';
import { describePostgres } from '../support/postgres.js';
import { intercept, openForTest, temporaryFolder } from './support.js';

const at = (location) => ({ open: () => openStore(location), isVolatile: location === undefined });
const accept = (newPlace) => storeAcceptance(newPlace).forEach(({ name, run }) => test(name, run));

describe('memory', () => accept(() => at(undefined)));
describe('disk', () => accept(() => at(temporaryFolder())));
describePostgres('PostgreSQL', (postgres) => accept(async () => at(await postgres.database())));

test('the suite fails a back end that scans in the wrong order', async () => {
  const open = async () => {
    const store = await openStore();
    return intercept(store, { scan: (range) => store.scan({ ...range, reverse: false }) });
  };
  const check = storeAcceptance(() => ({ open })).find(({ name }) => name.includes('sorted map'));
  await expect(check.run()).rejects.toThrow(/the scan .*"reverse":true/);
});

test('an overlay shows its own writes, and keeps them from the store below', async () => {
  const below = await openForTest();
  await below.write(Object.entries({ a: '1', b: '2', c: '3', d: '4' }));
  const overlay = new Overlay(below);
  await overlay.write(Object.entries({ a: undefined, b: undefined, bb: Uint8Array.of(53), d: '6' }));
  const scan = async (store, range) => (await store.scan({ ...under(''), ...range })).join(' ');
  expect(await scan(overlay, { limit: 2 })).toBe('bb,5 c,3');
  expect(await scan(overlay, { limit: 2, reverse: true })).toBe('d,6 c,3');
  expect(await overlay.get(['a', 'bb', 'c'])).toEqual([undefined, '5', '3']);
  expect(await scan(below, { limit: 9 })).toBe('a,1 b,2 c,3 d,4');
});
