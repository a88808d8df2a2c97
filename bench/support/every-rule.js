// Gives an open chat a past in which all the merge rules have had work to do.
import assert from 'node:assert/strict';
import { buildGrant, buildRevocation } from '../../dist/message/build.js';
import { explainAttic } from '../../dist/replica/query/explain.js';
import { CHAT, definition, MEMBER, owner, person } from './chat.js';
import { collect } from './inputs.js';

const NOTES = 'https://example.com/notes';
const WRITES_OF_EACH_KIND = 5;

const byMembers = { $actions: [{ role: MEMBER, can: ['create'] }] };

/** Chat messages get children, so that they are no longer leaves. */
const laterVersion = (maxPins) => ({
  ...definition,
  types: { ...definition.types, reaction: {}, patch: {}, pin: {}, recent: {} },
  structure: {
    thread: {
      ...definition.structure.thread,
      message: { ...definition.structure.thread.message, reaction: byMembers },
      patch: { $squash: true },
      pin: { $recordLimit: { max: maxPins, strategy: 'reject' } },
      recent: { $recordLimit: { max: 2, strategy: 'purgeOldest' } },
    },
  },
});

const notes = {
  protocol: NOTES,
  published: true,
  uses: { chat: CHAT },
  types: { note: {} },
  structure: { thread: { $ref: 'chat:thread', note: { $actions: [{ role: `chat:${MEMBER}`, can: ['create'] }] } } },
};

export async function useEveryRule(tenant, chat) {
  const [visitor, app] = [person('visitor'), person('app')];
  const inTime = [await chat.configure(laterVersion(WRITES_OF_EACH_KIND)), await chat.configure(notes)];
  const late = [await chat.configure(laterVersion(1))];

  for (const thread of chat.threads) {
    const parentContextId = thread.contextId;
    const role = await chat.admit(visitor, thread);
    const grant = await buildGrant({
      grantee: app.did,
      scope: { interface: 'Records', method: 'Write', protocol: CHAT, contextId: parentContextId },
      dateExpires: '2100-01-01T00:00:00.000000Z',
      ...chat.signing(owner),
    });
    const writeAll = async () => [
      await chat.post(visitor, thread),
      await chat.write(visitor, 'thread/note', { parentContextId, protocol: NOTES, role: `chat:${MEMBER}` }),
      await chat.write(app, 'thread/message', { parentContextId, grantId: grant.message.recordId }),
      await chat.write(owner, 'thread/patch', { parentContextId }),
      await chat.write(owner, 'thread/pin', { parentContextId }),
      await chat.write(owner, 'thread/recent', { parentContextId }),
    ];

    inTime.push(role, grant, ...(await writeAll()));
    late.push(
      await chat.delete(owner, role),
      await buildRevocation({ grant: grant.message, ...chat.signing(owner) }),
      await chat.write(owner, 'thread/patch', { parentContextId, squash: true }),
    );
    for (let made = 1; made < WRITES_OF_EACH_KIND; made++) inTime.push(...(await writeAll()));
  }

  for (const items of [inTime, late]) {
    for (const { outcome, refusal } of await tenant.accept(items)) assert.equal(outcome, 'stored', refusal?.cause);
  }
  const fates = new Set((await collect(explainAttic(tenant))).map(({ state }) => state));
  assert.deepEqual(fates, new Set(['void', 'squashed']));
}
