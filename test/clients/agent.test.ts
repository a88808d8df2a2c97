/** The Web5 agent as it comes from npm, with its own sync engine, against our provider. */
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { TenantPolicy } from '../../src/provider/tenants/policy.js';
import { serveHost } from '../../src/provider/http/serve.js';
import { ReplicaError } from '../../src/base/error.js';
import { run, serve, tempFolder } from '../support/cli.js';
import { openDirectory } from '../support/directory.js';
import { offlineResolver, openHost } from '../support/tenant.js';
import { openProxy } from '../e2e/proxy.js';
import { DwnRegistrar, openAgent, useGateway } from '../web5-peers/agent.js';
import { Web5 } from '../web5-peers/api.js';

const directory = await openDirectory();
useGateway(directory.url);
const agents = [];
beforeAll(async () => {
  for (const name of ['log', 'info']) vi.spyOn(console, name).mockReturnValue();
  for (let count = 0; count < 2; count++) agents.push(await openAgent({ dataPath: tempFolder() }));
});
afterAll(() => Promise.all([...agents, directory].map((each) => each.close())));

const protocol = 'https://example.com/albums';
const definition = { protocol, published: true, types: { album: {}, photo: {} }, structure: { album: { photo: {} } } };
const LARGE = randomBytes(3 * 2 ** 20);

/** One new identity on both agents, at an address that outlasts a restart. */
async function devices() {
  const front = await openProxy();
  const identity = await agents[0].createIdentity([front.url]);
  const did = identity.did.uri;
  await agents[1].agent.identity.import({ portableIdentity: await identity.export() });
  onTestFinished(async () => {
    for (const { agent } of agents) await agent.sync.unregisterIdentity(did);
    await front.close();
  });
  const [laptop, phone] = await Promise.all(
    agents.map(async ({ agent }) => {
      await agent.sync.registerIdentity({ did });
      const { dwn } = new Web5({ agent, connectedDid: did });
      return {
        agent,
        dwn,
        sync: (direction?) => agent.sync.sync(direction),
        async write(data, message = {}, store = true) {
          const { record, status } = await dwn.records.create({ data, message, store });
          expect(status.code).toBe(202);
          return record;
        },
        /** Here, or with `from` at the provider. */
        async texts(from?) {
          const { records } = await dwn.records.query({ from, message: { filter: { dataFormat: 'text/plain' } } });
          return (await Promise.all(records.map((record) => record.data.text()))).sort();
        },
        read: (recordId, from?) => dwn.records.read({ from, message: { filter: { recordId } } }),
      };
    }),
  );
  return { did, front, laptop, phone };
}

/** A new provider in this process, behind `front`. Resolves to the tenant there. */
async function hostFor({ did, front, laptop }) {
  const { didDocument } = await laptop.agent.did.resolve(did);
  const resolver = offlineResolver({ resolve: async () => ({ didDocument }) });
  const { host, tenant } = await openHost({ did, resolver });
  const provider = await serveHost(host, { port: 0, tenants: [did], delivery: false });
  onTestFinished(() => provider.close().then(() => host.close()));
  front.aimAt(provider.url);
  front.reset();
  return tenant;
}

const codeOf = async (sending) => (await sending).status.code;
const isLarge = async ({ record }) => LARGE.equals(await record.data.bytes());

test('signs up, writes, reads, queries, subscribes and syncs, across a restart of serve', async () => {
  const { did, front, laptop, phone } = await devices();
  const [data, terms] = [tempFolder(), join(tempFolder(), 'terms.txt')];
  writeFileSync(terms, '\ufeffSei nett. Grüße 🌍\r\n', 'utf16le');
  const start = async () => {
    const provider = await serve([
      '--data',
      data,
      '--registration',
      terms,
      '--registration-bits',
      6,
      ...directory.flags,
    ]);
    front.aimAt(provider.url);
    return provider;
  };
  const first = await start();

  const note = await laptop.write('a note');
  expect(await codeOf(note.send(did))).toBe(401);
  expect((await laptop.agent.rpc.getServerInfo(front.url)).registrationRequirements).toHaveLength(2);
  await DwnRegistrar.registerTenant(front.url, did);

  const heard = [];
  const { subscription } = await phone.dwn.records.subscribe({
    from: did,
    message: { filter: { protocol } },
    subscriptionHandler: (record) => heard.push([record.id, record.deleted]),
  });
  const logged = [];
  await phone.agent.sendDwnRequest({
    ...{ author: did, target: did, messageType: 'MessagesSubscribe', messageParams: { filters: [] } },
    subscriptionHandler: ({ message }) => logged.push(message.descriptor.method),
  });

  const configured = await laptop.dwn.protocols.configure({ message: { definition } });
  expect(await codeOf(configured.protocol.send(did))).toBe(202);
  const album = await laptop.write('album', { protocol, protocolPath: 'album' });
  const photo = await laptop.write(new Blob([LARGE]), {
    ...{ protocol, protocolPath: 'album/photo', parentContextId: album.contextId, dataFormat: 'image/png' },
  });
  const empty = await laptop.write(new Blob([]), { dataFormat: 'image/png' });
  for (const record of [note, album, photo, empty]) expect(await codeOf(record.send(did))).toBe(202);
  await note.update({ data: 'the nöte' });
  expect(await codeOf(note.send(did))).toBe(202);
  expect(await phone.texts(did)).toEqual(['album', 'the nöte']);
  expect(await isLarge(await phone.read(photo.id, did))).toBe(true);
  expect(await (await phone.read(empty.id, did)).record.data.bytes()).toHaveLength(0);
  expect((await phone.dwn.protocols.query({ from: did, message: {} })).protocols[0].definition).toEqual(definition);

  const params = { author: did, target: did, store: false, messageType: 'RecordsQuery' };
  const { message } = await phone.agent.processDwnRequest({ ...params, messageParams: { filter: { protocol } } });
  const dwnUrl = front.url.replace('http', 'ws');
  expect((await phone.agent.rpc.sendDwnRequest({ dwnUrl, targetDid: did, message })).entries).toHaveLength(2);

  // The photo goes with its album, and has no delete of its own.
  await album.delete({ prune: true });
  expect(await codeOf(album.send(did))).toBe(202);
  await expect.poll(() => heard.length, { timeout: 60_000 }).toBe(4);
  expect(heard.slice(0, 2)).toEqual([album, photo].map(({ id }) => [id, false]));
  expect(heard.slice(2).sort()).toEqual([album, photo].map(({ id }) => [id, true]).sort());
  await expect.poll(() => logged, { timeout: 60_000 }).toEqual(['Configure', ...Array(5).fill('Write'), 'Delete']);
  await subscription.close();

  const [film, gone] = [await laptop.write(new Blob([LARGE]), { dataFormat: 'video/mp4' }), await laptop.write('gone')];
  const draft = await laptop.write('draft');
  await draft.update({ data: 'final' });
  await laptop.sync();
  await phone.sync();
  expect(await phone.texts()).toEqual(['final', 'gone', 'the nöte']);
  expect(await isLarge(await phone.read(film.id))).toBe(true);

  await first.kill();
  await (await phone.read(note.id)).record.update({ data: 'edited offline' });
  await gone.delete();
  await phone.sync();
  const second = await start();
  for (const device of [phone, laptop, phone]) await device.sync();
  for (const texts of [laptop.texts(), phone.texts(), phone.texts(did)]) {
    expect(await texts).toEqual(['edited offline', 'final']);
  }
  expect((await second.stop()).stderr).not.toContain('"level":"error"');
  expect((await run(['check', '--data', data, '--json'])).json.ok).toBe(true);
});

test('misses nothing when a read is refused for a while, the log is trimmed, or the server is a new one', async () => {
  const { did, front, laptop, phone } = await devices();
  const start = () => hostFor({ did, front, laptop });
  const send = async (text) => expect(await codeOf((await laptop.write(text, {}, false)).send(did))).toBe(202);
  const expectPulled = async (texts) => {
    await phone.sync('pull');
    expect(await phone.texts()).toEqual(texts);
  };

  const tenant = await start();
  await send('a');
  await send('b');
  await tenant.log.trim(tenant.log.position);
  const { plain } = TenantPolicy.prototype;
  const limited = vi.spyOn(TenantPolicy.prototype, 'plain').mockImplementation(function (tenant, message, ...rest) {
    if (message.descriptor.method !== 'Read') return plain.call(this, tenant, message, ...rest);
    throw new ReplicaError('RateLimited', 'Too many.', { status: 429, transient: true });
  });
  await expectPulled([]);
  limited.mockRestore();
  await expectPulled(['a', 'b']);

  await send('c');
  await send('d');
  await tenant.log.trim(tenant.log.position);
  await expectPulled(['a', 'b', 'c', 'd']);

  await start();
  await laptop.texts(did).catch(() => 'The spare connection was to the old server.');
  await send('e');
  await expectPulled(['a', 'b', 'c', 'd', 'e']);
});

test('gets the data of a write that was here before its data, and a record that was updated meanwhile', async () => {
  const { did, front, laptop, phone } = await devices();
  const tenant = await hostFor({ did, front, laptop });
  const own = { author: did, target: did, store: false, messageType: 'RecordsWrite' };
  const signed = async (text, fields?) => {
    const [data, messageParams] = [Buffer.from(text), { dataFormat: 'text/plain', ...fields }];
    const { message } = await laptop.agent.processDwnRequest({ ...own, messageParams, dataStream: new Blob([data]) });
    return { message, data };
  };
  const [late, draft, whole] = [await signed('late'), await signed('draft'), await signed('whole')];
  await tenant.accept([{ message: late.message }, { message: draft.message }, whole]);
  await phone.sync('pull');
  expect(await phone.texts()).toEqual(['whole']);

  const { recordId, descriptor } = draft.message;
  await tenant.accept([late, await signed('final', { recordId, dateCreated: descriptor.dateCreated })]);
  await phone.sync('pull');
  expect(await phone.texts()).toEqual(['final', 'late', 'whole']);
});
