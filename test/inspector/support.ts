import { expect } from 'vitest';
import { timestampOf } from '../../src/message/timestamp.js';
import { clock, inbox, INBOX, openDevice, tenantAt } from '../delegation/support.js';
import { pathOf, TOKEN } from '../provider/support.js';
import { bob, configure, write } from '../support/cast.js';

export const WATCHED = { adminToken: TOKEN };

export async function ask({ direct }, path, method = 'GET') {
  const response = await fetch(`${direct}/admin${path}`, { method, headers: { authorization: `Bearer ${TOKEN}` } });
  return { status: response.status, ...(await response.json()) };
}

export const inspect = (provider, who) => ask(provider, `/tenants${pathOf(who)}/inspect`);

export const order = (provider, who, what, id?) =>
  ask(provider, `/tenants${pathOf(who)}/links/${what}${id ? `?id=${id}` : ''}`, 'POST');

export async function submit({ host }, who, item) {
  expect((await (await host.tenant(who.did)).submit(await item)).refusal).toBeUndefined();
  return item;
}

/** A tenant with an inbox, which has delegated to all of its providers. */
export async function delegatedTo(...providers) {
  const who = tenantAt(...providers);
  await submit(providers[0], who, configure(who, 0, inbox()));
  expect((await (await openDevice(who)).registerSyncDelegation()).failed).toEqual([]);
  return who;
}

let letters = 0;

export const letterTo = (provider, who) =>
  submit(provider, who, write(bob, timestampOf(clock.now()), 'letter', { protocol: INBOX, text: `${++letters}` }));
