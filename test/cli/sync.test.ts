import { once } from 'node:events';
import { readFileSync, statSync } from 'node:fs';
import { createServer, request } from 'node:http';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { alice, bob, CHAT, grant, write } from '../support/cast.js';
import { run, serve, start, tempFolder } from '../support/cli.js';
import { openProvider, post } from '../support/provider.js';
import { root } from '../support/tenant.js';
import { chatStory, expectFailure, fileWith, folderWith, identityOf } from './support.js';

const story = await chatStory();
const syncing = (url, data, who = alice) => ['sync', url, '--identity', identityOf(who), '--data', data, '--json'];

async function providerWith(items) {
  const provider = await openProvider();
  await provider.tenant.accept(items);
  return provider;
}

test('from keygen to two equal replicas', async () => {
  const cwd = tempFolder();
  const here = async (line) => (await run([...line.split(' '), '--json'], { cwd })).json;
  const { did } = await here('keygen --out keys/me.json --curve P-256');
  const identity = join(cwd, 'keys/me.json');
  expect([JSON.parse(readFileSync(identity, 'utf8')).uri, statSync(identity).mode & 0o777]).toEqual([did, 0o600]);

  const [provider, written] = await Promise.all([
    serve(['--data', 'provider', '--tenant', did], { cwd }),
    here(`write --identity keys/me.json --data phone --file ${fileWith('x'.repeat(100_000))}`),
  ]);
  const sent = await here(`sync ${provider.url} --identity keys/me.json --data phone`);
  expect(sent).toEqual({ pulled: 0, pushed: 1, refused: 0, inSync: true, root: expect.stringMatching(/^\w{64}$/) });
  expect(await here(`sync ${provider.url} --identity keys/me.json --data laptop`)).toEqual({
    ...sent,
    pulled: 1,
    pushed: 0,
  });
  expect(await here(`explain ${written.recordId} --data laptop`)).toMatchObject({ state: 'live', cid: written.cid });
  expect(await provider.stop()).toMatchObject({ code: 0, stdout: `listening on ${provider.url}\n`, stderr: '' });
});

test('--path and --context take one thread, and write adds to it', async () => {
  const other = await write(alice, 10, 'thread');
  const elsewhere = await write(alice, 11, 'thread/message', { parent: other });
  const { url, tenant } = await providerWith([...Object.values(story), other, elsewhere]);
  const data = tempFolder();
  const { recordId } = story.thread.message;
  const scoped = [...syncing(url, data), '--protocol', CHAT, '--path', 'thread/message', '--context', recordId];
  expect((await run(scoped)).json).toMatchObject({ pulled: 7, inSync: true });

  const place = ['--protocol', CHAT, '--path', 'thread/message', '--parent', recordId];
  const { json } = await run([
    'write',
    '--identity',
    identityOf(alice),
    '--data',
    data,
    ...place,
    '--text',
    'hi',
    '--json',
  ]);
  expect(json.contextId).toBe(`${recordId}/${json.recordId}`);
  expect((await run(scoped)).json).toMatchObject({ pulled: 0, pushed: 1, inSync: true });
  expect((await tenant.rows.messagesByCid([json.cid]))[0].visible).toBe(true);
});

test("--tenant needs that tenant's --grant", async () => {
  const granted = await grant(alice, 20, bob, { interface: 'Messages', method: 'Read' });
  const { url, tenant } = await providerWith([...Object.values(story), granted]);
  const asBob = () => [...syncing(url, tempFolder(), bob), '--tenant', alice.did];
  const [refused, allowed] = await Promise.all([run(asBob()), run([...asBob(), '--grant', granted.message.recordId])]);
  expect(refused).toMatchObject({ code: 1, json: { pulled: 0, inSync: false } });
  expect(allowed).toMatchObject({ code: 0, json: { inSync: true, root: await root(tenant) } });
});

test('it polls through a proxy that refuses WebSockets', async () => {
  const { url, tenant } = await providerWith(Object.values(story));
  const proxy = createServer((incoming, response) =>
    incoming.pipe(
      request(url, { method: incoming.method, headers: incoming.headers }, (reply) => reply.pipe(response)),
    ),
  ).on('upgrade', (_, socket) => socket.end('HTTP/1.1 400 Bad Request\r\n\r\n'));
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => proxy.close());
  const { json } = await run(syncing(`http://127.0.0.1:${proxy.address().port}`, tempFolder()));
  expect(json).toMatchObject({ inSync: true, root: await root(tenant) });
});

test('--live outlasts an outage, shows in status, and reports when stopped', async () => {
  const [source, data] = [await folderWith([story.configured]), tempFolder()];
  const first = await serve(['--data', source]);
  const live = start([...syncing(first.url, data), '--live']);
  await live.printed(/in sync at root/);
  expect((await run(['status', '--data', data, '--json'])).json).toMatchObject({
    running: { command: 'sync', pid: live.child.pid },
    links: [{ remoteEndpoint: first.url, state: 'live', connected: true }],
  });

  await first.kill();
  await live.printed(/Trying again/);
  const second = await serve(['--data', source, '--port', new URL(first.url).port]);
  await post(second.url, story.thread.message, story.thread.data);
  await live.printed(/connected again[^]*in sync at root/);
  expect(await live.kill('SIGINT')).toMatchObject({ code: 0, json: { pulled: 2, inSync: true } });
});

test('--live ends at an error that waiting cannot mend', async () => {
  const { code, json, stderr } = await run([...syncing((await openProvider()).url, tempFolder(), bob), '--live']);
  expect([code, json.inSync, json.error.code]).toEqual([1, false, 'TenantNotHosted']);
  expect(stderr).not.toContain('Trying again');
});

test('data that nobody has is not in sync, and the counts are still printed', async () => {
  const { url, tenant } = await providerWith([{ message: (await write(alice, 1)).message }]);
  const result = await run(syncing(url, tempFolder()));
  expectFailure(result, 1, result.json.problem.code);
  expect(result.json).toMatchObject({ pulled: 1, inSync: false, root: await root(tenant) });
});
