import { fileURLToPath } from 'node:url';
import { isDeepStrictEqual } from 'node:util';
import { expect, test } from 'vitest';
import { start, tempFolder } from '../support/cli.js';
import { startWorld, until } from './support/consumer.js';

const main = fileURLToPath(new URL('../../examples/firehose-indexer/index.js', import.meta.url));
const [CAROL, DAVE] = ['did:web:carol.test', 'did:web:dave.test'];
const follow = (rkey, subject) => ({ path: `app.bsky.graph.follow/${rkey}`, record: subject && { subject } });

test('the example indexer knows who follows whom, through a kill, a lost commit and changes of status', async () => {
  const world = await startWorld();
  const { upstream, plc } = world;
  const [alice, bob] = [world.account([follow('a', CAROL), follow('odd', 7)]), world.account([follow('b', DAVE)])];
  const args = ['--url', upstream.url, '--plc', plc.url, '--data', tempFolder(), '--port', 0];
  let indexer = start(args, { main });
  const shows = async (subject, ...followers) => {
    const [, url] = await indexer.printed(/listening on (\S+)\n/);
    const expected = followers.map(({ did }) => did).sort();
    await until(async () => isDeepStrictEqual(await (await fetch(`${url}/${subject}`)).json(), expected));
  };
  await shows(CAROL, alice);
  await shows(DAVE, bob);
  upstream.send('#commit', bob.commit([follow('b', CAROL)]));
  await shows(CAROL, alice, bob);
  await shows(DAVE);

  expect((await indexer.kill()).stderr).toBe('');
  alice.commit([follow('a', null)]);
  upstream.send('#commit', alice.commit([follow('c', DAVE)]));
  indexer = start(args, { main });
  await shows(DAVE, alice);
  await shows(CAROL, bob);

  upstream.setStatus(alice.did, { active: false, status: 'deactivated' });
  await shows(DAVE);
  upstream.setStatus(bob.did, { active: false, status: 'deleted' });
  await shows(CAROL);
  bob.commit([follow('b', null), follow('d', DAVE)]);
  for (const { did } of [alice, bob]) upstream.setStatus(did, { active: true });
  await shows(DAVE, alice, bob);
  await shows(CAROL);
});
