import { expect, test, vi } from 'vitest';
import { systemClock } from '../../src/base/clock.js';
import { ReplicaError } from '../../src/base/error.js';
import { createNetwork } from '../../src/net/network.js';
import { ProviderClient } from '../../src/wire/client/provider-client.js';
import { MAX_SUBSCRIPTIONS } from '../../src/wire/protocol/protocol.js';
import { eventually, openProvider } from '../delegation/support.js';

const DONE = new ReplicaError('Disconnected', 'The test is done with it.');
const { signal } = new AbortController();

async function stage() {
  const [provider, real] = [await openProvider(), createNetwork()];
  const network = { request: vi.fn(real.request), connect: vi.fn(real.connect) };
  const client = new ProviderClient(network, systemClock);
  const connect = (subscriptions, onClose = () => {}) =>
    client.connect(provider.url, { subscriptions, signal }, onClose);
  return { provider, network, client, connect };
}

test('users share a socket while it has room for their subscriptions, and the last one closes it', async () => {
  const { network, connect } = await stage();
  const [links, feed, extra] = await Promise.all([connect(MAX_SUBSCRIPTIONS - 1), connect(1), connect(1)]);
  expect([feed.socket === links.socket, extra.socket === links.socket]).toEqual([true, false]);
  expect(network.connect).toHaveBeenCalledTimes(2);
  links.close(DONE);
  extra.close(DONE);
  await eventually(() => expect(extra.socket.closedBy).toBe(DONE));
  expect(feed.socket.closedBy).toBeUndefined();
  feed.close(DONE);
  await eventually(() => expect(feed.socket.closedBy).toBe(DONE));
});

test('a lost socket is told to each user, and the next one gets a new socket', async () => {
  const { provider, connect } = await stage();
  const onClose = vi.fn();
  await Promise.all([connect(1, onClose), connect(1, onClose)]);
  provider.cut();
  await eventually(() => expect(onClose).toHaveBeenCalledTimes(2));
  provider.heal();
  const next = await connect(1);
  expect(next.socket.closedBy).toBeUndefined();
  next.close(DONE);
});

test('what one part has read in /info serves the others', async () => {
  const { provider, network, client } = await stage();
  expect(await client.refreshDid(provider.url, signal)).toBe(provider.did);
  expect(await client.didAt(provider.url, signal)).toBe(provider.did);
  expect(network.request).toHaveBeenCalledTimes(1);
});
