import fc from 'fast-check';
import { expect, test } from 'vitest';
import { buildRequest } from '../../src/message/build.js';
import { parseMessage } from '../../src/message/parse.js';
import { timestampOf } from '../../src/message/timestamp.js';
import { canonicalScope, matchesScope } from '../../src/rules/scope.js';
import { isServed } from '../../src/rules/fold/status.js';
import { alice, bob, carol, CHAT, configure, consent, grant, remove, write } from '../support/cast.js';
import { FORUM, modelOf, NOTES, runs, shuffled } from '../support/histories.js';
import { post } from '../support/provider.js';
import { realmHistoryOf, realmPlans } from '../support/realm-histories.js';
import { allMessages } from '../support/tenant.js';
import { openPhone, openProvider } from './sockets.js';
import { conversation, MESSAGES } from './stories.js';
import { cids, eventually, heldCids } from './support.js';

const BOBS = { did: bob.did };

test("a scoped link brings a context with its consent and its owner's versions, and then the end of it", async () => {
  const { all, thread, message } = await conversation();
  const provider = await openProvider([await consent(bob, 1, { protocols: [FORUM] })], BOBS);
  const phone = await openPhone({ who: bob, ...BOBS });
  await phone.linkTo(provider, MESSAGES).synced();

  const given = await consent(bob, 20, { owner: alice, context: thread });
  await provider.tenant.accept([...all, given]);
  await eventually(async () => expect(await phone.stateOf(message)).toBe('live'));
  expect(await heldCids(phone)).toEqual(cids([...all, given]));

  await provider.tenant.accept([await remove(bob, 21, given)]);
  await eventually(async () =>
    expect(await phone.replica.explain(message.cid)).toMatchObject({ code: 'ConsentWithdrawn' }),
  );
});

test('a grantee syncs and reads the consents that name its protocol, also before their contexts come', async () => {
  const grants = await Promise.all(
    ['Read', 'Sync'].map((method) => grant(bob, 0, carol, { interface: 'Messages', method, protocol: CHAT })),
  );
  const [pulled, pushed] = [await consent(bob, 1, { owner: alice }), await consent(bob, 2, { owner: carol })];
  const other = await consent(bob, 3, { protocols: [FORUM] });
  const own = [await configure(bob, 0), await write(bob, 1, undefined)];
  const provider = await openProvider([...grants, ...own, pulled, other], BOBS);
  const phone = await openPhone({ who: carol, ...BOBS });
  await phone.tenant.accept([pushed]);
  await phone.linkTo(provider, { protocol: CHAT }, grants).synced();
  expect(await heldCids(phone)).toEqual(cids([...grants, own[0], pulled, pushed]));
  expect(await heldCids(provider)).toContain(pushed.cid);

  const read = async ({ cid }) => {
    const message = await buildRequest(
      'MessagesRead',
      { messageCid: cid },
      { signer: carol.signer, timestamp: timestampOf(Date.now()), grantId: grants[0].message.recordId },
    );
    return (await post(provider.url, message, undefined, bob.did)).reply.status.code;
  };
  expect([await read(pulled), await read(other)]).toEqual([200, 401]);
});

test("with consents, a partial replica shows the model's state in its scope, by stream and by repair", async () => {
  const scopes = fc.constantFrom(
    { protocol: FORUM },
    { protocol: NOTES },
    { protocol: FORUM, protocolPathPrefixes: ['room/post', 'room/patch', 'room/pin', 'card'] },
    { protocol: FORUM, protocolPathPrefixes: ['room'] },
  );
  const ranks = fc.array(fc.nat(1000), { minLength: 64, maxLength: 64 });
  await fc.assert(
    fc.asyncProperty(realmPlans(8), scopes, ranks, async (plan, given, order) => {
      const history = await realmHistoryOf(plan);
      fc.pre(history.every(({ message, data }) => data || !parseMessage(message).initial));
      const scope = canonicalScope(given);
      const provider = await openProvider([], BOBS);
      const phone = await openPhone({ who: bob, ...BOBS });
      const link = phone.linkTo(provider, scope);
      const arrivals = shuffled(history, order);
      for (let at = 0; at < arrivals.length; at += 10) {
        await provider.tenant.accept(arrivals.slice(at, at + 10));
        if (order[at % 64] % 2) await link.synced().catch(() => undefined);
      }
      // A live write's data may be missing on both sides, which is no matter of the closure.
      await link.synced().catch((error) => expect(error.code).toBe('DataMissing'));

      const { statuses, owners } = modelOf(history, bob.did);
      const held = new Map((await allMessages(phone.tenant)).map(({ cid, state }) => [cid, state]));
      const matching = history.filter(({ message }) => matchesScope(scope, parseMessage(message)));
      const shown = (status, owner) => (isServed(status) ? `${status} ${owner}` : '-');
      expect(
        matching.map(({ cid, label }) => `${label}: ${shown(held.get(cid)?.status, held.get(cid)?.owner)}`),
      ).toEqual(matching.map(({ cid, label }) => `${label}: ${shown(statuses.get(cid), owners.get(cid))}`));
      await phone.replica.close();
    }),
    runs(8),
  );
});
