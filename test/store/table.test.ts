import { expect, test } from 'vitest';
import { openStore } from '../../src/store/open.js';
import { pagesUnder } from '../../src/store/table.js';

test('paging gives every row, also to a reader that empties each page', async () => {
  const store = await openStore();
  await store.write([...'abcde'].map((key) => [`t/${key}`, '1']));
  const keys = [];
  for await (const page of pagesUnder(store, 't/', '', 2)) keys.push(...page.splice(0).map(([key]) => key));
  expect(keys.join('')).toBe('abcde');
});
