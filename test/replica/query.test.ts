import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Table } from '../../src/replica/storage/layout.js';
import { MAX_FILTER_TERMS, MAX_PAGE_CHARS, queryRecords } from '../../src/replica/query/query.js';
import { indexKeysOf } from '../../src/replica/query/indexes.js';
import { Rows } from '../../src/replica/storage/rows.js';
import { library, writesIn } from '../conformance/library.js';
import { intercept } from '../store/support.js';
import { alice, bob, configure, minute, remove, update, write } from '../support/cast.js';
import { allMessages, openTenant } from '../support/tenant.js';

const long = 'long '.repeat(40);
const { filter, messages } = library({
  words: [
    '',
    ' ',
    '!',
    '"',
    'a',
    'a!',
    'a b',
    'ab',
    '~',
    '\n',
    'é',
    '\uffff',
    '😀',
    '😀!',
    long,
    `${long}a`,
    `${long}b`,
  ],
  numbers: [-1e300, -2.5, -2, -5e-324, 0, 5e-324, 0.1, 1, 1 + 2 ** -40, 2, 2 ** 53, 1e300],
  mixed: true,
});

const SORT_FIELDS = { created: 'dateCreated', updated: 'messageTimestamp', published: 'datePublished' };
const SORTS = Object.keys(SORT_FIELDS).flatMap((by) => [`${by}Ascending`, `${by}Descending`]);

const COMPARISONS = {
  gt: (a, b) => a > b,
  gte: (a, b) => a >= b,
  from: (a, b) => a >= b,
  lt: (a, b) => a < b,
  lte: (a, b) => a <= b,
  to: (a, b) => a < b,
  startsWith: (a, b) => a.startsWith(b),
};

function fits(value, wanted) {
  if (Array.isArray(wanted)) return wanted.length === 0 || wanted.includes(value);
  if (typeof wanted !== 'object') return value === wanted;
  return Object.entries(wanted).every(([op, bound]) => typeof bound === typeof value && COMPARISONS[op](value, bound));
}

function naiveMatch({ descriptor, ...write }, { tags = {}, contextId, ...rest }) {
  const fields = {
    ...write,
    ...descriptor,
    published: !!descriptor.published,
    dateUpdated: descriptor.messageTimestamp,
  };
  return (
    Object.entries(rest).every(([name, wanted]) => fits(fields[name], wanted)) &&
    Object.entries(tags).every(([name, wanted]) => [fields.tags?.[name]].flat().some((item) => fits(item, wanted))) &&
    (!contextId || `${write.contextId}/`.startsWith(`${contextId}/`))
  );
}

function naiveQuery(writes, filters, dateSort) {
  const field = SORT_FIELDS[dateSort.replace(/[AD].*/, '')];
  const cids = writes
    .filter((write) => write.descriptor[field] && filters.some((each) => naiveMatch(write, each)))
    .map(({ descriptor, cid }) => `${descriptor[field]} ${cid}`)
    .sort()
    .map((key) => key.split(' ')[1]);
  return dateSort.endsWith('Descending') ? cids.reverse() : cids;
}

async function allPages(rows, query) {
  const pages = [];
  let cursor;
  do {
    const page = await queryRecords(rows, { ...query, cursor });
    pages.push(page.records.map(({ cid }) => cid));
    cursor = page.cursor;
  } while (cursor);
  return pages;
}

const visibleWrites = async (tenant) =>
  (await allMessages(tenant)).filter((held) => held.visible).map((held) => held.message);

test('the pages of any query are those of filtering and sorting everything', async () => {
  const tenant = await openTenant();
  const items = await messages(200);
  // One at a time at the end, so that updates and deletes take index rows away again.
  await tenant.accept(items.slice(0, 202));
  for (const item of items.slice(202)) await tenant.accept([item]);
  const writes = await visibleWrites(tenant);
  expect(writes.length).toBeGreaterThan(150);

  const query = fc.record({
    filters: fc.array(filter(writesIn(items)), { minLength: 1, maxLength: 2 }),
    dateSort: fc.constantFrom(...SORTS),
    limit: fc.constantFrom(3, 20, Infinity),
  });
  let answered = 0;
  const agrees = async ({ filters, dateSort, limit }) => {
    const expected = naiveQuery(writes, filters, dateSort);
    const pages = await allPages(tenant.rows, { filters, dateSort, limit });
    expect(pages.flat()).toEqual(expected);
    expect(pages).toHaveLength(Math.max(1, Math.ceil(expected.length / limit)));
    if (expected.length > 0) answered++;
  };
  await fc.assert(fc.asyncProperty(fc.noBias(query), agrees), { numRuns: 400 });
  expect(answered).toBeGreaterThan(200);

  const stored = [];
  for await (const page of tenant.rows.pages(Table.index)) stored.push(...page.map(([key]) => Table.index + key));
  expect(stored).toEqual(writes.flatMap(indexKeysOf).sort());
  expect(stored.filter((key) => /[^ -~]/.test(key))).toEqual([]);
});

test('the index rows of a chat message are these, and only a new store format may change them', async () => {
  const tenant = await openTenant();
  const thread = await write(alice, 1, 'thread');
  const message = await write(alice, 2, 'thread/message', { parent: thread });
  await tenant.accept([await configure(alice, 0), thread, message]);
  const [held] = await tenant.rows.messagesByCid([message.cid]);
  expect(indexKeysOf(held.message)).toMatchInlineSnapshot(`
    [
      "i#zc03c0000!ecycxad7d2fouzirvzne",
      "i=-2025-01-01T00:02:00.000000Zecycxad7d2fouzirvzne",
      "i=ad2zU5NeTyI2025-01-01T00:02:00.000000Zecycxad7d2fouzirvzne",
      "i=pCQBxTyMe8s2025-01-01T00:02:00.000000Zecycxad7d2fouzirvzne",
      "i=hqtAhPYf6YB2025-01-01T00:02:00.000000Zecycxad7d2fouzirvzne",
      "i=f3COTMEnYsG2025-01-01T00:02:00.000000Zecycxad7d2fouzirvzne",
      "i=dyc665jdeqi2025-01-01T00:02:00.000000Zecycxad7d2fouzirvzne",
      "i=c4lkqklw4aa2025-01-01T00:02:00.000000Zecycxad7d2fouzirvzne",
    ]
  `);
});

test('a context matches whole segments only', async () => {
  const tenant = await openTenant();
  const thread = await write(alice, 1, 'thread');
  const message = await write(alice, 2, 'thread/message', { parent: thread });
  await tenant.accept([await configure(alice, 0), thread, message]);
  const inContext = async (contextId) => (await allPages(tenant.rows, { filters: [{ contextId }], limit: 9 })).flat();

  expect(await inContext(thread.message.contextId)).toEqual([thread.cid, message.cid]);
  expect(await inContext(thread.message.contextId.slice(0, -1))).toEqual([]);
  expect(await inContext(message.message.recordId)).toEqual([]);
  expect(await inContext('é/\u0000')).toEqual([]);
});

test('a page ends with a cursor once it is large', async () => {
  const tenant = await openTenant();
  const text = 'x'.repeat(30_000);
  const items = await Promise.all(Array.from({ length: 130 }, (_, at) => write(alice, at, undefined, { text })));
  await tenant.accept(items);

  const pages = await allPages(tenant.rows, { filters: [{ author: alice.did }], limit: Infinity });
  expect(pages.flat()).toEqual(items.map(({ cid }) => cid));
  expect(pages).toHaveLength(2);
  expect((pages[0].length - 1) * 40_000).toBeLessThan(MAX_PAGE_CHARS);
});

/** Rows that let `change` happen just before the first message is loaded. */
function interrupted(tenant, change) {
  const { store, prefix } = tenant.rows;
  let changed;
  const get = async (keys) => {
    if (keys[0].startsWith(prefix + Table.message)) await (changed ??= change());
    return store.get(keys);
  };
  return new Rows(intercept(store, { get }), prefix);
}

test('records that are deleted and forgotten while a query runs are left out, and the page is still filled', async () => {
  const tenant = await openTenant({ attic: { settlingMs: 0 } });
  const records = await Promise.all([1, 2, 3, 4, 5].map((at) => write(alice, at)));
  const edit = await update(alice, 6, records[1]);
  await tenant.accept([...records, edit]);
  const rows = interrupted(tenant, async () => {
    await tenant.accept([await remove(alice, 7, records[0]), await remove(alice, 7, records[1])]);
    await tenant.tidy();
  });

  const page = await queryRecords(rows, { filters: [{ author: alice.did }], limit: 2 });
  expect(await tenant.rows.messagesByCid([edit.cid])).toEqual([undefined]);
  expect(page.records.map(({ cid }) => cid)).toEqual([records[2].cid, records[3].cid]);
  expect(page.cursor).toEqual({ messageCid: records[3].cid, value: minute(4) });
});

test('a record that is updated while it is looked up by id is found', async () => {
  const tenant = await openTenant();
  const record = await write(alice, 1);
  const edit = await update(alice, 2, record);
  await tenant.accept([record]);
  const rows = interrupted(tenant, () => tenant.accept([edit]));
  expect(await allPages(rows, { filters: [{ recordId: record.message.recordId }], limit: 1 })).toEqual([[edit.cid]]);
});

test('a cursor that no query gave, and a filter with too many terms, are refused by name', async () => {
  const { rows } = await openTenant();
  const { cid } = await write(alice, 1);
  for (const cursor of [
    { messageCid: cid, value: 7 },
    { messageCid: cid, value: 'é' },
    { messageCid: 'é', value: minute(1) },
  ]) {
    const refusal = { code: 'PaginationCursorInvalid', status: 400 };
    await expect(queryRecords(rows, { filters: [{}], limit: 1, cursor })).rejects.toMatchObject(refusal);
  }
  const author = Array.from({ length: MAX_FILTER_TERMS }, (_, at) => `did:example:${at}`);
  expect(await queryRecords(rows, { filters: [{ author }], limit: 1 })).toEqual({ records: [] });
  await expect(queryRecords(rows, { filters: [{ author, recipient: bob.did }], limit: 1 })).rejects.toMatchObject({
    code: 'FilterTooLarge',
    status: 400,
  });
});
