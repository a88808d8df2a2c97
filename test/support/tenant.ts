import { onTestFinished } from 'vitest';
import { systemClock } from '../../src/base/clock.js';
import { createResolver } from '../../src/identity/resolver.js';
import { rootOf } from '../../src/replica/digests/digests.js';
import { Host } from '../../src/replica/host.js';
import { openStore } from '../../src/store/open.js';
import { alice } from './cast.js';

const noNetwork = {
  request: () => Promise.reject(new Error('Tests resolve no DID over the network.')),
};

/** Resolves did:key and did:jwk, and whatever `custom` knows. */
export const offlineResolver = (custom?) => createResolver({ network: noNetwork, custom });

/** Real timers, and a time of day that the test sets. */
export function settableClock(time) {
  const clock = { after: systemClock.after, time, now: () => clock.time };
  return clock;
}

/** The caller closes `host`. */
export async function openHost({ did = alice.did, location, ...options } = {}) {
  const host = await Host.open({
    store: options.store ?? (await openStore(location)),
    resolver: offlineResolver(),
    ...options,
  });
  return { host, tenant: await host.tenant(did) };
}

/** A tenant in memory, closed when the test ends. */
export async function openTenant(options?) {
  const { host, tenant } = await openHost(options);
  onTestFinished(() => host.close());
  return tenant;
}

export async function allMessages(tenant) {
  const all = [];
  for await (const page of tenant.rows.allMessages()) all.push(...page);
  return all;
}

export const root = async (tenant, protocol?) => rootOf(await tenant.digests.of(protocol));

/** What the tenant gives a peer, in the form that `accept` takes. */
export async function served(tenant) {
  return (await allMessages(tenant))
    .filter((held) => held.served)
    .map((held) => ({ message: held.message.json, data: held.servesData ? held.bytes : undefined, cid: held.cid }));
}

/** The sorted CIDs of the writes that readers see. */
export async function visible(tenant) {
  return (await allMessages(tenant))
    .filter((held) => held.visible)
    .map((held) => held.cid)
    .sort();
}

export async function listOf(iterable) {
  const items = [];
  for await (const item of iterable) items.push(item);
  return items;
}
