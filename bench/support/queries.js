// What a page of a query and a count cost, in a small tenant and in a large one.
import assert from 'node:assert/strict';
import { openReplica } from '../../dist/index.js';
import { CHAT, owner, person } from './chat.js';
import { count, Figure, report, timed } from './figures.js';

const PAGE = 10;
const COUNT_PAGE = 1_000;
const posts = { protocol: CHAT, protocolPath: 'thread/message' };
const byOneAuthor = { ...posts, author: person('author 7').did };

/** Each takes the oldest thread, and gives the arguments of `query`. */
const QUERIES = {
  'the newest posts': () => [posts, { dateSort: 'createdDescending' }],
  'the last posts to change': () => [posts, { dateSort: 'updatedDescending' }],
  "an author's oldest posts": () => [byOneAuthor],
  "an author's newest posts in an old thread": ({ contextId }) => [
    { ...byOneAuthor, contextId },
    { dateSort: 'createdDescending' },
  ],
};

/** `stores` are the small tenant and the large one, as `{ location, messages }`. */
export async function reportQueries(stores, rounds) {
  const tenants = [];
  try {
    for (const { location, messages } of stores) {
      const replica = await openReplica({ identity: owner.identity, location });
      tenants.push({ replica, messages });
      [tenants.at(-1).thread] = (await replica.query({ protocol: CHAT, protocolPath: 'thread' }, { limit: 1 })).records;
    }
    for (const [label, argumentsFor] of Object.entries(QUERIES)) {
      const [small, large] = tenants.map(({ messages }) => new Figure(`a page of ${label}, ${count(messages)}`, 'ms'));
      for (let round = 0; round < rounds; round++) {
        for (const [at, { replica, thread }] of tenants.entries()) {
          const [filter, options] = argumentsFor(thread);
          const { seconds, result } = await timed(() => replica.query(filter, { ...options, limit: PAGE }));
          assert.equal(result.records.length, PAGE);
          [small, large][at].add(1_000 * seconds);
        }
      }
      report(large, [small, { atMost: 2 }]);
    }
    const [small, large] = [await countCost(tenants[0]), await countCost(tenants[1])];
    report(large, [small, { atMost: 2 }]);
  } finally {
    for (const { replica } of tenants) await replica.close();
  }
}

/** There is no call that counts, so this reads every page. */
async function countCost({ replica, messages }) {
  const countPosts = async () => {
    for (let [found, cursor] = [0, undefined]; ;) {
      const page = await replica.query(byOneAuthor, { limit: COUNT_PAGE, cursor });
      found += page.records.length;
      if (!(cursor = page.cursor)) return found;
    }
  };
  const { seconds, result } = await timed(countPosts);
  const label = `counting an author's ${count(result)} posts among ${count(messages)}`;
  return Figure.of(label, 'µs a post', (1e6 * seconds) / result);
}
