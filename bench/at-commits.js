// Verifying a stream of AT Protocol commits in full, against the official client's partial check and bare libsecp256k1.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { hash } from 'node:crypto';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { authenticate, stepOf } from '../dist/atproto/firehose/chain.js';
import { decodeFrame } from '../dist/atproto/firehose/frames.js';
import { subscribe } from '../dist/atproto/firehose/upstream.js';
import { Identities } from '../dist/atproto/identities.js';
import { recordToJson, startRelay } from '../dist/atproto/index.js';
import { CommitSignatures } from '../dist/atproto/repo/signature.js';
import { systemClock as clock, systemRandom as random } from '../dist/base/clock.js';
import { createNetwork } from '../dist/net/network.js';
import { readFirehose } from '../test/at-peers/official-sync.js';
import { streamShape, whileHosting } from './support/at-host.js';
import { accountOf, cachedStream, framesIn } from './support/at-inputs.js';
import { count, Figure, report, timed } from './support/figures.js';

const IN_FLIGHT = 512;
const SUBSCRIBER = fileURLToPath(new URL('support/at-subscriber.js', import.meta.url));

/** The consumer's own steps, without its store. Returns the number of record changes. */
async function verifyStream(url, commits) {
  const stop = new AbortController();
  const network = createNetwork();
  const options = {
    identities: new Identities({ network, plcUrl: url, clock }),
    signatures: new CommitSignatures(),
    clock,
  };
  const [heads, underWay] = [new Map(), []];
  let changes = 0;
  const settle = (commit) => {
    assert(commit.proved && stepOf(commit, heads.get(commit.did)).kind === 'next', commit.message);
    heads.set(commit.did, commit);
    for (const { bytes } of commit.ops) if (!bytes || recordToJson(bytes).$type) changes++;
  };
  for await (const event of subscribe({ url, network, clock, random, signal: stop.signal, onNotice() {} })) {
    if (underWay.push(authenticate(event, options)) > IN_FLIGHT) settle(await underWay.shift());
    if (event.seq === commits) stop.abort();
  }
  for (const commit of underWay) settle(await commit);
  return changes;
}

/** The rate between its first event and its last, so that it pays for no start. */
async function officialRate(url, commits) {
  const seen = new Set();
  let start, reader;
  const seconds = await new Promise((resolve) => {
    reader = readFirehose(url, url, 0, ({ seq }) => {
      start ??= performance.now();
      if (seen.add(seq).size === commits) resolve((performance.now() - start) / 1_000);
    });
  });
  await reader.stop();
  assert.deepEqual(reader.errors, []);
  return commits / seconds;
}

async function relayStream(url, commits, location) {
  const relay = await startRelay({ location, port: 0, upstreams: [url], plcUrl: url, backfill: false });
  const { stdout } = await promisify(execFile)(process.execPath, [SUBSCRIBER, relay.url, commits]);
  const last = decodeFrame(Buffer.from(stdout, 'base64'));
  assert.deepEqual([last.type, last.seq], ['#commit', commits]);
  await relay.close();
}

function bareRate(checks) {
  const library = createRequire(import.meta.url)('secp256k1/bindings');
  const [secret, digest] = [accountOf(0).privateKey.bytes, hash('sha256', 'a commit', 'buffer')];
  const [key, { signature }] = [library.publicKeyCreate(secret, false), library.ecdsaSign(digest, secret)];
  const start = performance.now();
  for (let done = 0; done < checks; done++) assert(library.ecdsaVerify(signature, digest, key));
  return checks / ((performance.now() - start) / 1_000);
}

export async function run({ quick, folder }) {
  const { sizes, commits } = streamShape(quick);
  const [officialCommits, rounds] = quick ? [100, 1] : [1_000, 3];
  const [file, officialFile] = [await cachedStream(sizes, commits), await cachedStream(sizes, officialCommits)];
  const frames = await framesIn(file);
  const changes = frames.reduce((sum, frame) => sum + decodeFrame(frame).body.ops.length, 0);
  const frameBytes = Math.round(frames.reduce((sum, { length }) => sum + length, 0) / commits);
  console.log(`  ${count(commits)} commits of ${count(frameBytes)} bytes on average`);

  const ours = new Figure('full verification', 'commits/s');
  const perCore = new Figure('full verification, for each second of CPU on any thread', 'commits');
  const official = new Figure('@atproto/sync', 'commits/s');
  const bare = new Figure('bare libsecp256k1', 'signatures/s');
  const relayed = new Figure('through the relay and its store, to a subscriber', 'commits/s');
  for (let round = 0; round < rounds; round++) {
    await whileHosting(file, sizes.length, async (url) => {
      const before = process.cpuUsage();
      const { seconds, result } = await timed(() => verifyStream(url, commits));
      const { user, system } = process.cpuUsage(before);
      assert.equal(result, changes);
      ours.add(commits / seconds);
      perCore.add(commits / ((user + system) / 1e6));
      relayed.add(commits / (await timed(() => relayStream(url, commits, join(folder, `relay-${round}`)))).seconds);
    });
    official.add(await whileHosting(officialFile, sizes.length, (url) => officialRate(url, officialCommits)));
    bare.add(bareRate(commits));
  }
  report(ours, [official, { atLeast: 10 }], [bare, { atLeast: 0.2 }]);
  report(perCore);
  report(relayed);
}
