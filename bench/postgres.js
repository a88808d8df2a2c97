// The same history into a folder and into PostgreSQL, both with every commit synced.
import assert from 'node:assert/strict';
import { rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { hasPostgres, startPostgres } from '../test/support/postgres-server.js';
import { Chat, owner } from './support/chat.js';
import { command, importHistory, statusOf, whileServing } from './support/commands.js';
import { count, Figure, report, timed } from './support/figures.js';
import { cachedHistory } from './support/inputs.js';

const FULL = { messages: 30_000, rounds: 3 };
const QUICK = { messages: 2_000, rounds: 1 };

async function* busyChat({ messages }) {
  const chat = new Chat(['Ed25519']);
  yield* await chat.open(5);
  while (chat.second < messages) yield await chat.next(chat.pick(chat.threads));
}

export async function run({ quick, folder }) {
  if (!hasPostgres) return console.log('  Skipped: PostgreSQL is not installed.');
  const { messages, rounds } = quick ? QUICK : FULL;
  const history = await cachedHistory(busyChat, { messages });
  const [identity, device, target] = ['identity', 'device', 'target'].map((name) => join(folder, name));
  await writeFile(identity, JSON.stringify(owner.identity), { mode: 0o600 });
  await importHistory(history, device);
  const expected = await statusOf(device);

  const ways = {
    import: (data) => timed(() => importHistory(history, data)),
    push: (data) =>
      whileServing(data, (url) => timed(() => command('sync', url, '--identity', identity, '--data', device))),
  };
  const postgres = await startPostgres({ fsync: true });
  try {
    console.log(`  ${count(messages)} messages, process start included`);
    for (const [way, ingest] of Object.entries(ways)) {
      const [level, database] = ['Level', 'PostgreSQL'].map((name) => new Figure(`${way}, ${name}`, 'messages/s'));
      const disk = new Figure(`${way}, PostgreSQL's table and index`, 'bytes a message');
      const rateInto = async (data) => {
        const { seconds } = await ingest(data);
        assert.equal((await statusOf(data)).root, expected.root);
        return expected.messages / seconds;
      };
      for (let round = 0; round < rounds; round++) {
        level.add(await rateInto(target));
        await rm(target, { recursive: true });
        const url = await postgres.database();
        database.add(await rateInto(url));
        const [{ bytes }] = await postgres.sql(url, `SELECT pg_total_relation_size('dwn_replica.rows') AS bytes`);
        disk.add(bytes / expected.messages);
      }
      report(database, [level, { atLeast: 0.5 }]);
      if (way === 'push') report(disk, [Figure.of('the limit', 'bytes a message', 2_500), { atMost: 1 }]);
    }
  } finally {
    await postgres.close();
  }
}
