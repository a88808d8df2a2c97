import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { signerFor } from '../../src/identity/identity.js';
import { timestampOf } from '../../src/message/timestamp.js';
import { expectFailure, identityOf } from '../cli/support.js';
import { openProxy } from '../e2e/proxy.js';
import { alice, bob, configure, write } from '../support/cast.js';
import { run, serve, tempFolder } from '../support/cli.js';
import { describePostgres } from '../support/postgres.js';
import { post, request } from '../support/provider.js';
import { directory, eventually, INBOX, inbox, openDevice, openProvider, tenantAt } from './support.js';

async function proxy() {
  const opened = await openProxy();
  onTestFinished(opened.close);
  return opened;
}

const start = (data) => serve(['--data', data, '--open', ...directory.flags]);

async function send({ url }, who, { message, data }) {
  expect((await post(url, message, data, who.did)).reply.status.code).toBe(202);
  return message.recordId;
}

const letterTo = async (provider, who) =>
  send(provider, who, await write(bob, timestampOf(Date.now()), 'letter', { protocol: INBOX }));

async function lettersAt({ url }, who) {
  const query = await request('RecordsQuery', { filter: { protocol: INBOX } }, who);
  return (await post(url, query, undefined, who.did)).reply.entries.map(({ recordId }) => recordId).sort();
}

const expectLetters = (provider, who, letters) =>
  eventually(async () => expect(await lettersAt(provider, who)).toEqual(letters.toSorted()), 100);

test('two providers keep a tenant in sync with its device away, until it revokes', async () => {
  const proxies = [await proxy(), await proxy()];
  const folders = [tempFolder(), tempFolder()];
  const [a, b] = await Promise.all(folders.map(start));
  const heal = () => [a, b].forEach(({ url }, at) => proxies[at].aimAt(url));
  heal();

  const file = join(tempFolder(), 'id.json');
  const flags = ['--identity', file, '--data', tempFolder(), '--json', ...directory.flags];
  const gateway = ['--dht-gateway', directory.url];
  expect((await run(['keygen', '--out', file, '--endpoint', proxies[0].url, ...gateway])).code).toBe(0);
  const endpoints = proxies.flatMap(({ url }) => ['--endpoint', url]);
  expect((await run(['publish', '--identity', file, ...endpoints, ...gateway])).code).toBe(0);
  const identity = JSON.parse(readFileSync(file, 'utf8'));
  const who = { did: identity.uri, signer: signerFor(identity) };
  await send(a, who, await configure(who, 0, inbox()));
  expect(await run(['delegate', ...flags])).toMatchObject({
    code: 0,
    json: { delegations: proxies.map(({ url }) => ({ endpoint: url, state: 'active' })), failed: [] },
  });

  const letters = [await letterTo(a, who)];
  await expectLetters(b, who, letters);

  for (const each of proxies) each.aimAt(undefined);
  for (const each of proxies) each.reset();
  letters.push(await letterTo(a, who), await letterTo(b, who));
  expect(await lettersAt(b, who)).toHaveLength(2);
  heal();
  await Promise.all([a, b].map((provider) => expectLetters(provider, who, letters)));
  const { links } = (await run(['status', '--data', folders[0], '--json'])).json;
  expect(links).toMatchObject([{ tenantDid: who.did, remoteEndpoint: proxies[1].url, delegated: true }]);
  expect(await run(['sync', ...flags])).toMatchObject({
    code: 0,
    json: { inSync: true, pulled: 4, links: proxies.map(({ url }) => ({ url, inSync: true })) },
  });

  // What this tenant's delegation still brings over shows that B has had its chance.
  const witness = tenantAt(...proxies);
  await send(a, witness, await configure(witness, 0, inbox()));
  await (await openDevice(witness)).registerSyncDelegation();
  const revoked = await run(['delegate', '--revoke', proxies[1].url, ...flags]);
  expect(revoked).toMatchObject({ code: 0, json: { delegations: [{ state: 'revoked' }] } });
  await letterTo(a, who);
  await expectLetters(b, witness, [await letterTo(a, witness)]);
  expect(await lettersAt(b, who)).toEqual(letters.toSorted());
  expect((await Promise.all([a.stop(), b.stop()])).map(({ code }) => code)).toEqual([0, 0]);
});

test('publish leaves alone an identity that keygen did not make for it', async () => {
  expectFailure(await run(['publish', '--identity', identityOf(alice), '--json']), 1, 'IdentityNotPublishable');
});

describePostgres('a provider of two processes', (postgres) => {
  test("moves a dead process's links to the other", async () => {
    const database = await postgres.database('lease_ms=1000');
    const first = await start(database);
    const [front, peer] = [await proxy(), await openProvider()];
    front.aimAt(first.url);
    const tenants = Array.from({ length: 6 }, () => tenantAt(front, peer));
    for (const who of tenants) {
      await send(first, who, await configure(who, 0, inbox()));
      await (await openDevice(who)).registerSyncDelegation({ providers: [front.url] });
    }
    const second = await start(database);
    front.aimAt(second.url);

    const letters = tenants.map(() => []);
    const exchange = async () => {
      const writeBoth = async (who, at) =>
        letters[at].push(await letterTo(second, who), await letterTo({ url: peer.direct }, who));
      await Promise.all(tenants.map(writeBoth));
      for (const [at, who] of tenants.entries()) {
        for (const url of [second.url, peer.direct]) await expectLetters({ url }, who, letters[at]);
      }
    };
    await eventually(async () => {
      for (const who of tenants) expect(await peer.root(who, INBOX)).not.toBe(await peer.root(who, 'none:'));
    });
    await exchange();
    await first.kill();
    await exchange();
    await second.stop();
  });
});
