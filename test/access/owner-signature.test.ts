/** One owner signature admits one record. */
import { expect, test } from 'vitest';
import { signAsOwner } from '../../src/message/build.js';
import { Table } from '../../src/replica/storage/layout.js';
import { Tenant } from '../../src/replica/tenant.js';
import { alice, bob, carol, configure, dave, remove, signAsOtherClientsOwner, write } from '../support/cast.js';
import { openTenant, served, visible } from '../support/tenant.js';

const post = (who, options?) => write(who, 5, undefined, { text: 'a post', ...options });
const kept = async (item, sign = signAsOtherClientsOwner) => ({
  message: await sign(item.message, alice.signer),
  data: item.data,
});
const withSignature = ({ message, data }, ownerSignature) => ({
  message: { ...message, authorization: { ...message.authorization, ownerSignature } },
  data,
});
const copyOf = (original, item) => withSignature(item, original.message.authorization.ownerSignature);
const codeOf = async (tenant, item) => (await tenant.submit(item)).refusal?.code;

test('ours names its record, so neither door takes a copy, even where the record is unknown', async () => {
  const tenant = await openTenant();
  const original = await kept(await post(bob), signAsOwner);
  const copy = copyOf(original, await post(carol));
  expect(await codeOf(tenant, copy)).toBe('OwnerSignatureForOtherRecord');
  expect(await tenant.accept([copy])).toMatchObject([{ outcome: 'refused' }]);
  expect(await codeOf(tenant, original)).toBeUndefined();
});

test('an attestation of ours does not pass for an owner signature', async () => {
  const attested = await post(bob, { attester: alice.signer, tenant: bob.did });
  const forged = withSignature(attested, attested.message.attestation);
  expect(await codeOf(await openTenant(), forged)).toBe('OwnerSignatureForOtherRecord');
});

test("another client's admits no copy, after the delete too, on each replica that has the record", async () => {
  const [tenant, other] = [await openTenant(), await openTenant()];
  const original = await kept(await post(bob));
  const copy = copyOf(original, await post(carol));
  expect(await codeOf(tenant, original)).toBeUndefined();
  expect(await codeOf(tenant, copy)).toBe('OwnerSignatureUsed');
  expect(await codeOf(tenant, original)).toBe('Conflict');

  await tenant.submit(await remove(alice, 6, original));
  await other.accept(await served(tenant));
  for (const each of [tenant, other]) {
    expect(await codeOf(each, copy)).toBe('OwnerSignatureUsed');
    expect(await visible(each)).toEqual([]);
  }
});

test('of copies that come at once, or ahead of their data, one gets in', async () => {
  const original = await kept(await post(bob));
  const all = [original, copyOf(original, await post(carol)), copyOf(original, await post(dave))];
  for (const items of [all, all.map(({ message }) => ({ message }))]) {
    const tenant = await openTenant();
    const codes = await Promise.all(items.map((item) => codeOf(tenant, item)));
    expect(codes.filter((code) => code === 'OwnerSignatureUsed')).toHaveLength(2);
  }
});

test('a replica that has only the first signing of a deleted record takes no copy of the second', async () => {
  const [tenant, other] = [await openTenant(), await openTenant()];
  const thread = await write(alice, 1, 'thread');
  const say = (who) => write(who, 5, 'thread/message', { parent: thread, role: 'thread/member', text: 'hello' });
  const said = await say(bob);
  const joined = await write(alice, 2, 'thread/member', { parent: thread, recipient: bob.did });
  await other.accept([await configure(alice, 0), thread, joined, said, await remove(alice, 6, said)]);
  await tenant.accept(await served(other));
  expect(await codeOf(tenant, copyOf(await kept(said), await say(carol)))).toBe('OwnerSignatureUsed');
});

test('a tenant that was stored without the list makes it when it is opened', async () => {
  const tenant = await openTenant();
  const original = await kept(await post(bob));
  await tenant.accept([original]);
  const rows = await tenant.rows.scan(Table.ownerSigned, { limit: 10 });
  expect(rows).toHaveLength(1);
  await Tenant.writerOf(tenant).run(({ header, draft }) => {
    header.listsOwnerSigned = undefined;
    draft.set(Table.ownerSigned + rows[0][0], undefined);
  });
  const reopened = await Tenant.open(tenant.services, tenant.did);
  expect(await codeOf(reopened, copyOf(original, await post(carol)))).toBe('OwnerSignatureUsed');
});
