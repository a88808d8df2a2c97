// Answers what no one repository can: who follows this account? It indexes the follows of a PDS or a relay.
//
//   node examples/firehose-indexer/index.js --url wss://pds.example.com --data ./indexer [--did DID]…
//   curl http://127.0.0.1:3000/did:plc:…
import { createServer } from 'node:http';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { openConsumer } from 'dwn-replica/atproto';
import { Level } from 'level';

const { values: flags } = parseArgs({
  options: {
    url: { type: 'string' },
    did: { type: 'string', multiple: true },
    plc: { type: 'string' },
    data: { type: 'string', default: 'indexer' },
    port: { type: 'string', default: '3000' },
  },
});
if (!flags.url) throw new Error('Name a PDS or a relay with --url.');

// Every event is verified. History comes first, and what the stream loses is fetched and given as more events.
const consumer = await openConsumer({
  url: flags.url,
  dids: flags.did,
  plcUrl: flags.plc,
  location: join(flags.data, 'consumer'),
  collections: ['app.bsky.graph.follow'],
});
consumer.on('problem', ({ did, message }) => console.warn(did ?? flags.url, message));

// Our own database has two rows for each follow:
//   by <follower> <path>             whom it follows, since a delete names only the path
//   of <subject> <follower> <path>   the follower
const db = new Level(join(flags.data, 'index'));
const under = (prefix) => ({ gt: `${prefix} `, lt: `${prefix}!` });

/** Without a subject, it removes the follow. Doing either twice is harmless, so a replay after a crash is too. */
async function setFollow(did, path, subject) {
  const before = await db.get(`by ${did} ${path}`);
  const batch = db.batch().del(`by ${did} ${path}`);
  if (before) batch.del(`of ${before} ${did} ${path}`);
  // A record is signed, but may hold anything.
  if (typeof subject === 'string' && /^did:\S+$/.test(subject)) {
    batch.put(`by ${did} ${path}`, subject).put(`of ${subject} ${did} ${path}`, did);
  }
  await batch.write({ sync: true });
}

async function followersOf(subject) {
  const followers = [];
  for (const did of new Set(await db.values(under(`of ${subject}`)).all())) {
    if ((await consumer.account(did))?.active) followers.push(did);
  }
  return followers;
}

const server = createServer((request, response) => {
  followersOf(request.url.slice(1)).then(
    (followers) => response.setHeader('content-type', 'application/json').end(JSON.stringify(followers)),
    () => response.writeHead(500).end(),
  );
});
server.listen(Number(flags.port), '127.0.0.1', () => {
  console.log(`listening on http://127.0.0.1:${server.address().port}`);
});

for await (const event of consumer) {
  const { type, did } = event;
  if (type === 'record') await setFollow(did, event.path, event.record?.subject);
  if (type === 'account' && !event.active && event.status === 'deleted') {
    for await (const key of db.keys(under(`by ${did}`))) await setFollow(did, key.split(' ')[2]);
  }
  // Only now: what is not acknowledged is given again after a restart.
  consumer.ack(event);
}
