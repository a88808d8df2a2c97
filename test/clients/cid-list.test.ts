import { expect, test, vi } from 'vitest';
import { buildRequest } from '../../src/message/build.js';
import { millisOf } from '../../src/message/timestamp.js';
import { processMessage } from '../../src/wire/dwn/process.js';
import { alice, carol, CHAT, configure, grant, minute, remove, write } from '../support/cast.js';
import { openTenant, settableClock } from '../support/tenant.js';

vi.mock('../../src/wire/dwn/log-page.js', async (original) => ({ ...(await original()), MAX_PAGE_MESSAGES: 2 }));

const NOW_MS = millisOf(minute(60));
const cidsOf = (items) => items.map(({ cid }) => cid);

const askerOf = (tenant, who, filters, grantId?) => async (cursor?) => {
  const message = await buildRequest(
    'MessagesQuery',
    { filters, cursor },
    { signer: who.signer, timestamp: minute(60), grantId },
  );
  return (await processMessage(tenant, { message })).reply;
};

async function trimmedTenant() {
  const tenant = await openTenant({ clock: settableClock(NOW_MS) });
  const allowed = await grant(alice, 0, carol, { interface: 'Messages', method: 'Query', protocol: CHAT });
  const threads = await Promise.all([1, 2, 3].map((at) => write(alice, at, 'thread')));
  const inChat = [await configure(alice, 0), allowed, ...threads, await remove(alice, 4, threads[0])];
  const [diary, intruder] = [await write(alice, 5), await write(carol, 5)];
  for (const item of [diary, intruder, ...inChat]) await tenant.accept([item]);
  await tenant.log.trim(tenant.log.position);

  const asCarol = askerOf(tenant, carol, [{ protocol: CHAT }], allowed.message.recordId);
  return { tenant, inChat, diary, asAlice: askerOf(tenant, alice, []), asCarol };
}

test.each(['asAlice', 'asCarol'])('%s, a trimmed log lists all in pages, and then what is written', async (name) => {
  const { tenant, inChat, diary, [name]: ask } = await trimmedTenant();
  let page = await ask();
  const late = await write(alice, 6, 'thread');
  await tenant.accept([late]);
  const listed = [];
  for (; page.cursor; page = await ask(page.cursor)) {
    expect([page.status.code, page.entries.length <= 2]).toEqual([200, true]);
    listed.push(...page.entries);
  }
  // What was written meanwhile is among the held messages, and in the log.
  expect(listed).toEqual(cidsOf([...(name === 'asAlice' ? [diary] : []), ...inChat, late, late]));
});

test('a cursor that names a hidden message fails like one that names none', async () => {
  const { diary, inChat, asCarol } = await trimmedTenant();
  const { cursor } = await asCarol();
  for (const { cid: messageCid } of [diary, await write(alice, 7)]) {
    expect(await asCarol({ ...cursor, messageCid })).toMatchObject({
      status: { code: 400, errorCode: 'PaginationCursorInvalid' },
      entries: cidsOf(inChat.slice(0, 2)),
    });
  }
});

test('a trimmed log too lists an initial write only once its data has come', async () => {
  const tenant = await openTenant({ clock: settableClock(NOW_MS) });
  const [late, whole] = [await write(alice, 1), await write(alice, 2)];
  await tenant.accept([{ message: late.message }, whole]);
  await tenant.log.trim(tenant.log.position);
  const ask = askerOf(tenant, alice, []);
  const { entries, cursor } = await ask();
  await tenant.accept([late]);
  expect([entries, (await ask(cursor)).entries]).toEqual([[whole.cid], [late.cid]]);
});
