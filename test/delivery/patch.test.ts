/** Bob patches his post in Ann's tenant. */
import { expect, onTestFinished, test } from 'vitest';
import { networksFor, replicaOn } from '../../src/api/replica.js';
import { offlineResolver, openHost } from '../support/tenant.js';
import { COMMUNITY, directory, eventually, MESSAGE, openTown, PARTICIPANT } from './town.js';

test("concurrent patches from a member's two devices merge in the owner's tenant", async () => {
  const town = await openTown(1);
  const [ann, bob] = [await town.resident('ann', town.providers[0]), await town.resident('bob', town.providers[0])];
  const club = await town.found(ann);
  await club.seat(bob);
  const device = async () => {
    const { host } = await openHost({ did: bob.did, resolver: offlineResolver(directory.resolver) });
    const replica = await replicaOn(host, { signer: bob.signer, ...networksFor({ allowPrivate: true }) });
    onTestFinished(() => replica.close());
    return replica;
  };
  const [laptop, phone] = [await device(), await device()];
  const as = { target: ann.did, role: PARTICIPANT };
  const where = { protocol: COMMUNITY, protocolPath: MESSAGE, parentContextId: club.channel.message.contextId };
  const { recordId } = await laptop.write({ ...as, ...where, data: { text: 'hi' } });
  // The record is not here yet, so this builds on what was sent.
  await laptop.patch(recordId, { draft: true }, as);
  await laptop.sent(recordId);
  for (const each of [laptop, phone]) await each.pull(club.context);

  await laptop.patch(recordId, { draft: null }, as);
  await phone.patch(recordId, { text: 'hello' }, as);
  for (const each of [laptop, phone]) await each.sent(recordId);
  expect(ann.tenant.header.conflicts).toBe(1);
  await phone.pull(club.context);
  await eventually(() => ann.tenant.header.conflicts).toBe(0);
  await laptop.pull(club.context);
  expect(await (await laptop.read(recordId)).json()).toEqual({ text: 'hello' });
});
