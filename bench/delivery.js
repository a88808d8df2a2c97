// What a record costs a provider with many members, and what each strategy costs the origin. methods.md has the method.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { verifier } from '../dist/crypto/verifier.js';
import { generatePrivateKey } from '../dist/crypto/keys.js';
import { dhtIdentity } from '../dist/identity/dht-identity.js';
import { signerFor } from '../dist/identity/identity.js';
import { createResolver } from '../dist/identity/resolver.js';
import { serveHost } from '../dist/provider/http/serve.js';
import { Host } from '../dist/replica/host.js';
import { openStore } from '../dist/store/open.js';
import { community } from '../test/delivery/community.js';
import { Community } from '../test/sim/community.js';
import { Federation } from '../test/sim/federation.js';
import { bytesIn, count, Figure, report, timed } from './support/figures.js';

const RECORD_BYTES = 2_000_000;
const MEMBERS_PER_PROVIDER = 2;
const MESSAGES = 5;
const QUIET = { backstopMs: 3_600_000 };

export async function run({ quick, folder }) {
  await oneCrowdedProvider(folder, quick ? 20 : 500);
  for (const size of quick ? [4, 8] : [4, 16, 64]) await strategies(size);
}

/** Two real providers, on disk and on sockets. */
async function oneCrowdedProvider(folder, size) {
  const documents = new Map();
  const resolver = createResolver({ custom: { resolve: async (did) => ({ didDocument: documents.get(did) }) } });
  const checked = [];
  const counting = { verify: (checks) => (checked.push(...checks.map(({ data }) => data)), verifier.verify(checks)) };
  const crowded = await openStore(join(folder, 'crowded'));
  const write = crowded.write.bind(crowded);
  // Not by the size of the files, which shrink whenever LevelDB compacts.
  let rowBytes = 0;
  crowded.write = (batch) => {
    const rows = [...batch];
    for (const [key, value = ''] of rows) rowBytes += key.length + value.length;
    return write(rows);
  };
  const open = async (options) => {
    const host = await Host.open({ resolver, ...options });
    return { host, ...(await serveHost(host, { port: 0, open: true, allowPrivate: true, delivery: QUIET })) };
  };
  const providers = [
    await open({ store: await openStore(join(folder, 'origin')) }),
    await open({ store: crowded, verifier: counting }),
  ];
  const person = (name, home) => {
    const { identity } = dhtIdentity([home.url], generatePrivateKey('Ed25519'));
    documents.set(identity.uri, identity.document);
    return { name, home, did: identity.uri, signer: signerFor(identity) };
  };
  try {
    const club = new Community({ providers, person, now: Date.now });
    const members = Array.from({ length: size }, (_, at) => person(`member ${at}`, providers[1]));
    await club.found();
    await Promise.all(members.map((who) => club.accept(who).then(() => club.seat(who))));
    const tenants = await Promise.all(members.map(({ did }) => providers[1].host.tenant(did)));
    const deliver = async (data) => {
      const [before, checkedBefore] = [rowBytes, checked.length];
      const { seconds, result: message } = await timed(async () => {
        const written = await club.say(club.owner, data);
        for (const tenant of tenants) while (!(await club.shows(tenant, written))) await sleep(5);
        return written;
      });
      const { payload } = message.authorization.signature;
      const checks = checked.slice(checkedBefore).filter((text) => text.endsWith(payload)).length;
      return { seconds, checks, bytes: rowBytes - before };
    };
    await deliver();
    await sleep(2_000);
    const [small, large] = [await deliver(), await deliver(randomBytes(RECORD_BYTES))];

    const once = Figure.of('one check', 'check', 1);
    report(Figure.of(`checks of a message's signature for ${size} tenants`, 'checks', small.checks), [
      once,
      { atMost: 1 },
    ]);
    report(Figure.of('the same with large data', 'checks', large.checks), [once, { atMost: 1 }]);
    const chunks = await bytesIn(join(folder, 'crowded', 'store', 'large'));
    report(Figure.of(`large data on disk for ${size} tenants`, 'MB', chunks / 1e6), [
      Figure.of('the record', 'MB', RECORD_BYTES / 1e6),
      { atMost: 1 },
    ]);
    report(Figure.of('rows written for a small record, with its data', 'KB a tenant', small.bytes / size / 1e3));
    report(Figure.of(`until all ${size} show it`, 's', small.seconds));
  } finally {
    for (const provider of providers) await provider.close();
    for (const { host } of providers) await host.close();
  }
}

/** In the simulator, where a hop takes 1 to 40 ms and computing takes no time. */
async function strategies(size) {
  console.log(`  ${size} providers, for one message:`);
  for (const strategy of ['direct', 'relay', 'subscribe']) {
    const definition = structuredClone(community);
    definition.structure.community.channel.message.$delivery = strategy;
    const federation = new Federation(1, size, QUIET);
    const club = new Community(federation, definition);
    const [origin, ...others] = federation.providers;
    const members = others.flatMap((home) =>
      Array.from({ length: MEMBERS_PER_PROVIDER }, (_, at) => federation.person(`${home.name} ${at}`, home)),
    );
    const latency = new Figure('until the last has it', 'ms');
    await federation.drive(async () => {
      await Promise.all(federation.providers.map((provider) => provider.start()));
      await club.found();
      for (const who of members)
        await Promise.all([club.accept(who), club.seat(who), strategy === 'subscribe' && club.follow(who)]);
      await federation.sleep(10_000);
      const tenants = await Promise.all(members.map(({ home, did }) => home.host.tenant(did)));
      [federation.calls.length, origin.sentBytes] = [0, 0];
      for (let sent = 0; sent < MESSAGES; sent++) {
        const positions = tenants.map(({ log }) => log.position);
        const message = await club.say(club.owner);
        const start = federation.now();
        const never = new AbortController().signal;
        await Promise.all(tenants.map(({ log }, at) => log.grownPast(positions[at], never)));
        latency.add(federation.now() - start);
        for (const tenant of tenants) assert.ok(await club.shows(tenant, message));
        await federation.sleep(2_000);
      }
    });
    const requests = federation.calls.filter(({ from, to }) => from === origin || to === origin).length / MESSAGES;
    const kilobytes = Math.round(origin.sentBytes / MESSAGES / 1e3);
    console.log(
      `    ${strategy.padEnd(9)} the origin has ${requests} requests, and sends ${count(kilobytes)} KB; ${latency}`,
    );
  }
}
