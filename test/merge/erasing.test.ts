/** Whose delete erases which data: in the owner's tenant, and at a member who has accepted the context. */
import { describe, expect, test } from 'vitest';
import { checkHost } from '../../src/replica/check/check.js';
import { alice, bob, carol, chat, configure, consent, dave, remove, update, write } from '../support/cast.js';
import { listOf, openHost } from '../support/tenant.js';

const role = 'thread/member';
const can = ['create', 'update', 'delete', 'prune', 'co-update', 'co-delete', 'co-prune', 'read', 'query', 'subscribe'];
const { thread: rules } = chat.structure;
const definition = {
  ...chat,
  structure: { thread: { ...rules, message: { ...rules.message, $actions: [{ role, can }] } } },
};

const thread = await write(alice, 1, 'thread');
const members = await Promise.all(
  [bob, carol].map(({ did }) => write(alice, 2, role, { parent: thread, recipient: did })),
);
const start = [await configure(alice, 0, definition), thread, ...members];
const as = (who) => (who === alice ? {} : { role });

/** A message with two edits, and two reactions to it. */
async function postBy(author, other) {
  const first = await write(author, 3, 'thread/message', { parent: thread, ...as(author) });
  const edits = [await update(author, 4, first, as(author)), await update(author, 5, first, as(author))];
  const reaction = (who) => write(who, 6, 'thread/message/reaction', { parent: first, ...as(who) });
  return [first, ...edits, await reaction(author), await reaction(other)];
}

describe.each([
  ["the owner's tenant", alice, []],
  ["a member's tenant", bob, [await consent(bob, 0)]],
])('in %s', (_, home, consents) => {
  /** Which of the writes keep their data, when the delete comes last and when it comes first. */
  async function keptAfter(writes, deletion) {
    const results = [];
    for (const batches of [
      [...writes, deletion],
      [deletion, ...writes],
    ]) {
      const { host, tenant } = await openHost({ did: home.did });
      await tenant.accept([...consents, ...start]);
      for (const item of batches) await tenant.accept([item]);
      const stored = await tenant.rows.messagesByCid(writes.map(({ cid }) => cid));
      results.push(stored.map(({ hasData }) => (hasData ? 'x' : '-')).join(''));
      expect((await listOf(checkHost(host))).at(-1).problems).toEqual([]);
      await host.close();
    }
    expect(results[1]).toBe(results[0]);
    return results[0];
  }

  test.each([
    ["the owner's delete erases every version, whoever wrote it", carol, alice, false, '---xx'],
    ["the owner's prune erases what lies beneath too", carol, alice, true, '-----'],
    ["an author's delete erases every version that they wrote", carol, carol, false, '---xx'],
    ["an author's prune erases their own writes beneath, and nobody else's", carol, carol, true, '----x'],
    ["a member's delete erases nothing that another member wrote", carol, bob, false, 'xxxxx'],
    ["a member's delete erases nothing that the owner wrote", alice, carol, false, 'xxxxx'],
    ["a stranger's delete erases nothing", carol, dave, true, 'xxxxx'],
  ])('%s', async (_, author, deleter, prune, expected) => {
    const writes = await postBy(author, bob);
    expect(await keptAfter(writes, await remove(deleter, 9, writes[0], { prune, ...as(deleter) }))).toBe(expected);
  });

  test("the owner's delete that was signed for another tenant erases nothing", async () => {
    const writes = await postBy(alice, bob);
    expect(await keptAfter(writes, await remove(alice, 9, writes[0], { tenant: bob.did }))).toBe('xxxxx');
  });
});
