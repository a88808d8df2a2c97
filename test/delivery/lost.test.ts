/** What Bob keeps of the writes that he sends to Ann's tenant. */
import { expect, onTestFinished, test } from 'vitest';
import { networksFor, replicaOn } from '../../src/api/replica.js';
import { checkHost } from '../../src/replica/check/check.js';
import { timestampOf } from '../../src/message/timestamp.js';
import * as cast from '../support/cast.js';
import { listOf, offlineResolver, openHost } from '../support/tenant.js';
import { COMMUNITY, directory, eventually, MESSAGE, openTown, PARTICIPANT } from './town.js';

const NO_ATTIC = { settlingMs: 0, maxBytes: 0 };
const ESSAY = 'essay '.repeat(10_000);

async function openChannel() {
  const town = await openTown(1);
  const [ann, who] = [await town.resident('ann', town.providers[0]), await town.resident('bob', town.providers[0])];
  const club = await town.found(ann);
  const seat = await club.seat(who);
  const { host, tenant } = await openHost({ did: who.did, resolver: offlineResolver(directory.resolver) });
  const bob = await replicaOn(host, { signer: who.signer, ...networksFor({ allowPrivate: true }) });
  onTestFinished(() => bob.close());
  const told = [];
  bob.on('lost', (lost) => told.push(lost.cid));
  const as = { target: ann.did, role: PARTICIPANT };
  return {
    ...{ ann, bob, tenant, as, told },
    pull: () => bob.pull(club.context),
    async post(data) {
      const parentContextId = club.channel.message.contextId;
      const post = await bob.write({ ...as, protocol: COMMUNITY, protocolPath: MESSAGE, parentContextId, data });
      await bob.sent(post.cid).catch(() => undefined);
      return post;
    },
    /** Ann's device made the removal before Bob's posts, and brings it only now. */
    unseat: async () => ann.tenant.accept([await cast.remove(ann, town.now(), seat)]),
    reseat: () =>
      ann.submit(
        club.sign(ann, PARTICIPANT, 'again', {
          parent: club.channel,
          recipient: who.did,
          timestamp: timestampOf(Date.now() - 1),
        }),
      ),
    async kept() {
      await tenant.tidy(NO_ATTIC);
      expect((await listOf(checkHost(host))).at(-1).problems).toEqual([]);
      return Promise.all(
        (await bob.conflicts()).conflicts.map(async ({ record, state }) => [await record.text(), state]),
      );
    },
  };
}

test.each([
  ['after it came back', true],
  ['before it came back', false],
])('an accepted write that is voided %s is kept, and can be sent again', async (_, cameBack) => {
  const { ann, bob, told, pull, post, unseat, reseat, kept } = await openChannel();
  await pull();
  const essay = await post(ESSAY);
  if (cameBack) await pull();
  expect(await kept()).toEqual([]);

  await unseat();
  await pull();
  expect(await kept()).toEqual([[ESSAY, 'void']]);
  await eventually(() => told).toEqual([essay.cid]);

  await reseat();
  await bob.sent((await bob.resolve(essay.cid)).cid);
  await pull();
  expect([await kept(), await ann.shows(MESSAGE)]).toEqual([[], [ESSAY]]);
});

test('a refused write is kept with its data, and so is an update of it that named none', async () => {
  const { bob, as, told, pull, post, unseat, kept } = await openChannel();
  await pull();
  const first = await post('accepted');
  await pull();
  await unseat();
  const refused = await post(ESSAY);
  const tagged = await bob.update(first.recordId, { ...as, tags: { pinned: true } });
  await expect(bob.sent(tagged.cid)).rejects.toMatchObject({ status: 401 });
  expect((await kept()).sort()).toEqual([
    ['accepted', 'refused'],
    [ESSAY, 'refused'],
  ]);
  await eventually(() => told).toEqual([refused.cid, tagged.cid]);
  await bob.discard(refused.cid);
  expect(await kept()).toEqual([['accepted', 'refused']]);
});

test('nothing is lost by edits in turn, by writing before the first pull, or by leaving', async () => {
  const { ann, bob, tenant, as, told, pull, post, kept } = await openChannel();
  const { recordId } = await post('one');
  for (const data of ['two', 'three']) await bob.sent((await bob.update(recordId, { ...as, data })).cid);
  await pull();
  expect([await (await bob.read(recordId)).text(), await kept()]).toEqual(['three', []]);

  await bob.leave({
    protocol: COMMUNITY,
    owner: ann.did,
    contextId: (await bob.read(recordId)).contextId.split('/')[0],
  });
  expect([await bob.read(recordId), await kept(), told, tenant.header.atticBytes]).toEqual([undefined, [], [], 0]);
});
