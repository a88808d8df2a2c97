/** Providers on loopback ports, and replicas that reach them over real WebSockets. */
import { expect, onTestFinished } from 'vitest';
import { replicaOn } from '../../src/api/replica.js';
import { systemClock, systemRandom } from '../../src/base/clock.js';
import { createNetwork } from '../../src/net/network.js';
import { serveHost } from '../../src/provider/http/serve.js';
import { canonicalScope } from '../../src/rules/scope.js';
import { unlimitedSizes } from '../../src/wire/client/channel.js';
import { HttpChannel } from '../../src/wire/client/http-channel.js';
import { Remote } from '../../src/wire/client/remote.js';
import { SocketChannel } from '../../src/wire/client/socket-channel.js';
import { alice, bob } from '../support/cast.js';
import { openHost } from '../support/tenant.js';
import { eventually, hastyClock } from './support.js';

async function serve(host) {
  const errors = [];
  const provider = await serveHost(host, { port: 0, host: '127.0.0.1', open: true, onError: (e) => errors.push(e) });
  onTestFinished(async () => {
    await provider.close();
    expect(errors).toEqual([]);
  });
  return provider.url;
}

export async function openProvider(items = [], options = {}) {
  const { host, tenant } = await openHost(options);
  onTestFinished(() => host.close());
  const receipts = await tenant.accept(items);
  expect(receipts.filter(({ outcome }) => outcome === 'refused')).toEqual([]);
  return { tenant, url: await serve(host) };
}

/** `withheld` holds the CIDs that are taken out of every frame, as a faulty provider would leave them out. */
export async function openPhone({ who = alice, clock = hastyClock, ...options } = {}) {
  const { host, tenant } = await openHost({ clock, ...options });
  const phone = { tenant, withheld: new Set(), received: [], pushed: [], methods: [], frames: [] };

  const arriving = (text) => {
    const frame = JSON.parse(text);
    const body = frame.result?.subscription ?? frame.result?.reply ?? {};
    for (const list of ['entries', 'deciders'].filter((name) => body[name])) {
      body[list] = body[list].filter(({ messageCid }) => !phone.withheld.has(messageCid));
      phone.received.push(...body[list].map(({ messageCid }) => messageCid));
    }
    phone.frames.push(text);
    return JSON.stringify(frame);
  };
  const real = createNetwork();
  const connect = async (...args) => {
    const socket = await real.connect(...args);
    return {
      setPaused: (paused) => socket.setPaused(paused),
      close: (cause) => socket.close(cause),
      listen: ({ frame, closed }) => socket.listen({ closed, frame: (text) => frame(arriving(text)) }),
      send(text) {
        const { method, params } = JSON.parse(text);
        phone.methods.push(method);
        phone.pushed.push(...(params.entries ?? []).map(({ messageCid }) => messageCid));
        return socket.send(text);
      },
    };
  };

  const replica = await replicaOn(host, { signer: who.signer, tenant: tenant.did, network: { ...real, connect } });
  onTestFinished(() => replica.close());
  return Object.assign(phone, {
    replica,
    serve: () => serve(host),
    calls: (method) => phone.methods.filter((each) => each === `replica.${method}`).length,
    linkTo: ({ url }, scope, grants?) => replica.sync(url, { scope, grants: grants?.map((g) => g.message.recordId) }),
    stateOf: async ({ cid }) => (await replica.explain(cid)).state,
  });
}

/** Bob's calls, made by hand. */
export async function callsTo({ url }, scope, grants) {
  const [network, sizes, { signal }] = [createNetwork(), unlimitedSizes(), new AbortController()];
  const socket = new SocketChannel(await network.connect(url), systemClock, sizes, () => undefined);
  const credentials = {
    tenant: alice.did,
    scope: canonicalScope(scope),
    signer: bob.signer,
    grantIds: grants.map(({ message }) => message.recordId).sort(),
    via: 'test',
    clock: systemClock,
    random: systemRandom,
  };
  const remote = new Remote(credentials, { socket, http: new HttpChannel(network, url, signal), sizes, signal });
  const stream = async (cursor?) => {
    const frames = [];
    await remote.subscribe(socket, cursor, { frame: (frame) => frames.push(frame), ended: () => undefined });
    await eventually(() => expect(frames.at(-1)?.type).toBe('eose'));
    return frames;
  };
  return { remote, socket, stream };
}
