// A whole tenant from one process to another, beside the reference DWN and the bare signature check.
import assert from 'node:assert/strict';
import { generateKeyPairSync, sign, verify } from 'node:crypto';
import { readdir, rm, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { DataStream, openReferenceDwn } from '../test/peers/reference.js';
import { Chat, owner } from './support/chat.js';
import { command, importHistory, statusOf, whileServing } from './support/commands.js';
import { count, Figure, report, timed } from './support/figures.js';
import { cachedHistory, collect, itemsOf } from './support/inputs.js';

const FULL = { messages: 30_000, forReference: 200, bareChecks: 10_000, rounds: 3 };
const QUICK = { messages: 2_000, forReference: 40, bareChecks: 1_000, rounds: 1 };

/** A new thread opens every 2,000 messages, and the latest five are in use. */
export async function* wholeChat({ messages, curves }) {
  const chat = new Chat(curves);
  yield* await chat.open(1);
  while (chat.second < messages) {
    if (chat.second % 2_000 === 0) yield* await chat.openThread();
    else yield await chat.next(chat.pick(chat.threads.slice(-5)));
  }
}

export async function run({ quick, folder }) {
  const { messages, forReference, bareChecks, rounds } = quick ? QUICK : FULL;
  const history = await cachedHistory(wholeChat, { messages, curves: ['Ed25519'] });
  const mixedHistory = await cachedHistory(wholeChat, { messages, curves: ['Ed25519', 'secp256k1', 'P-256'] });
  const [identity, source, mixedSource, target] = ['identity', 'source', 'mixed', 'target'].map((name) =>
    join(folder, name),
  );
  await writeFile(identity, JSON.stringify(owner.identity), { mode: 0o600 });
  await importHistory(mixedHistory, mixedSource);

  const rate = (label) => new Figure(label, 'messages/s');
  const [pull, mixedPull, push, load] = ['pull, Ed25519', 'pull, mixed keys', 'push', 'import'].map(rate);
  const [reference, mixedReference] = ['reference ingest, Ed25519', 'reference ingest, mixed keys'].map(rate);
  const bare = new Figure('bare Ed25519, one core', 'checks/s');
  const [disk, json] = [new Figure('disk', 'MB'), new Figure('JSON', 'MB')];
  const { size: jsonBytes } = await stat(history);
  json.add(jsonBytes / 1e6);
  console.log(
    `  ${count(messages)} messages of ${count(Math.round(jsonBytes / messages))} bytes, process start included`,
  );

  /** Syncs `from` into an empty store. `direction` is `pulled` if `from` is the provider, and otherwise `pushed`. */
  async function syncRate(from, direction) {
    const expected = await statusOf(from);
    const [provider, device] = direction === 'pulled' ? [from, target] : [target, from];
    const { seconds, result } = await whileServing(provider, (url) =>
      timed(() => command('sync', url, '--identity', identity, '--data', device)),
    );
    assert.deepEqual([result.inSync, result.root, result[direction]], [true, expected.root, expected.messages]);
    await rm(target, { recursive: true });
    return expected.messages / seconds;
  }

  for (let round = 0; round < rounds; round++) {
    const { seconds, result: read } = await timed(() => importHistory(history, source));
    load.add(read / seconds);
    pull.add(await syncRate(source, 'pulled'));
    disk.add((await bytesIn(source)) / 1e6);
    push.add(await syncRate(source, 'pushed'));
    await rm(source, { recursive: true });
    mixedPull.add(await syncRate(mixedSource, 'pulled'));

    const first = await collect(itemsOf(history), forReference);
    reference.add(await referenceRate(first));
    mixedReference.add(await referenceRate(await collect(itemsOf(mixedHistory), forReference)));
    bare.add(await bareRate(first.at(-1).message, bareChecks));
  }

  report(pull, [reference, { atLeast: 50 }], [bare, { atLeast: 0.35 }]);
  report(mixedPull, [mixedReference, { atLeast: 50 }], [pull, { atLeast: 0.7 }]);
  report(push, [pull, { atLeast: 0.7 }]);
  report(load, [pull, { atLeast: 0.7 }]);
  report(disk, [json, { atMost: 1.5 }]);
}

async function referenceRate(items) {
  const dwn = await openReferenceDwn();
  try {
    const { seconds } = await timed(async () => {
      for (const { message, data } of items) {
        const dataStream = data && DataStream.fromBytes(Buffer.from(data, 'base64url'));
        const { status } = await dwn.processMessage(owner.did, message, { dataStream });
        assert.equal(status.code, 202, status.detail);
      }
    });
    return items.length / seconds;
  } finally {
    await dwn.close();
  }
}

/** Of node:crypto alone, on the bytes that this message's signature covers. */
async function bareRate({ authorization: { signature: jws } }, checks) {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519');
  const content = Buffer.from(`${jws.signatures[0].protected}.${jws.payload}`);
  const signature = sign(null, content, privateKey);
  const { seconds } = await timed(() => {
    for (let done = 0; done < checks; done++) assert(verify(null, content, publicKey, signature));
  });
  return checks / seconds;
}

async function bytesIn(folder) {
  const entries = await Promise.all(
    (await readdir(folder, { recursive: true })).map((name) => stat(join(folder, name))),
  );
  return entries.reduce((sum, entry) => sum + (entry.isFile() ? entry.size : 0), 0);
}
