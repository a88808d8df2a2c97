import { once } from 'node:events';
import { request as httpRequest } from 'node:http';
import { json } from 'node:stream/consumers';
import { expect, test, vi } from 'vitest';
import { alice, bob, write } from '../support/cast.js';
import { run, serve, tempFolder } from '../support/cli.js';
import { openProvider, openSocket, post, rpc } from '../support/provider.js';
import { base64, file, TOKEN } from './support.js';
import { eventually } from '../support/eventually.js';

const health = async (url) => (await fetch(`${url}/health`)).status;

test('a socket gets the answers that it awaits, no new ones, and is then closed', async () => {
  const { url, tenant, close } = await openProvider({ drainMs: 100_000 });
  const [busy, idle] = [await openSocket(url), await openSocket(url)];
  const { message, data } = await write(alice, 1);
  let release;
  const submit = tenant.submit.bind(tenant);
  vi.spyOn(tenant, 'submit').mockImplementation((item) => new Promise((go) => (release = go)).then(() => submit(item)));
  const answer = busy.call({ ...rpc(message), params: { ...rpc(message).params, encodedData: base64(data) } });
  await eventually(() => expect(release).toBeDefined());

  const closing = close();
  await once(idle.ws, 'close');
  expect((await busy.call({ method: 'rpc.ping' })).result.reply.status.errorCode).toBe('ProviderDraining');
  await expect(openSocket(url)).rejects.toThrow('503');
  release();
  expect((await answer).result.reply.status.code).toBe(202);
  await closing;
});

test('during the delay it is unhealthy, and still serves', async () => {
  const { url, host, close } = await openProvider({ drainDelayMs: 5_000 });
  const after = vi.spyOn(host.services.clock, 'after').mockImplementationOnce(() => () => undefined);
  void close();
  const [[delayMs, endDelay]] = after.mock.calls;
  after.mockRestore();
  const { message, data } = await write(alice, 1);
  const seen = [delayMs, await health(url), (await post(url, message, data)).reply.status.code];
  endDelay();
  expect(seen).toEqual([5_000, 503, 202]);
});

test('a store that fails makes it unhealthy, until it works again', async () => {
  const { url, host, errors, close } = await openProvider();
  const failure = new Error('a path that is not for the public');
  const scan = vi.spyOn(host.services.store, 'scan').mockRejectedValue(failure);
  expect(await (await fetch(`${url}/health`)).json()).toEqual({ ok: false, cause: 'The store fails.' });
  scan.mockRestore();
  expect(await health(url)).toBe(200);
  await close();
  expect(new Set(errors.splice(0))).toEqual(new Set([failure]));
});

test('serve is set up by its environment, obeys the tenant command, and finishes an upload after SIGTERM', async () => {
  const env = {
    DWN_REPLICA_DATA: tempFolder(),
    DWN_REPLICA_ADMIN_TOKEN: TOKEN,
    DWN_REPLICA_OPEN: 'false',
    DWN_REPLICA_PUBLIC_URL: '',
    DWN_REPLICA_NO_DELIVERY: '1',
    DWN_REPLICA_MAX_BYTES: '1.5MB',
    DWN_REPLICA_MAX_MESSAGES: '5',
    DWN_REPLICA_DRAIN_TIMEOUT: '100',
  };
  const { url, stop } = await serve(['--max-messages', 7], { env });
  const { replica } = await (await fetch(`${url}/info`)).json();
  expect(replica).toMatchObject({ open: false, limits: { tenant: { maxBytes: 1_500_000, maxMessages: 7 } } });
  expect(replica.methods).not.toContain('dwn.deliverMessages');
  const tenant = (...args) => run(['tenant', ...args, '--url', url], { env });
  const [added, unknown] = await Promise.all([
    tenant('add', alice.did, '--max-bytes', '2MiB', '--max-messages', 'default'),
    tenant('suspend', bob.did, '--json'),
  ]);
  expect(added).toMatchObject({ code: 0, stdout: `${alice.did}  active  maxBytes 2097152\n` });
  expect(unknown).toMatchObject({ code: 1, json: { error: { code: 'TenantUnknown' } } });

  const { message, data } = await file(2_000_000);
  const upload = httpRequest(url, {
    method: 'POST',
    headers: { 'dwn-request': JSON.stringify(rpc(message)), expect: '100-continue' },
  });
  await once(upload, 'continue');
  upload.write(data.subarray(0, 1_000_000));
  const stopped = stop();
  await eventually(async () => expect(await health(url)).toBe(503));
  expect(await post(url, message)).toMatchObject({ status: 503, reply: { status: { errorCode: 'ProviderDraining' } } });
  const [response] = await once(upload.end(data.subarray(1_000_000)), 'response');
  expect((await json(response)).result.reply.status.code).toBe(202);
  const { code, stdout, stderr } = await stopped;
  expect([code, stdout]).toEqual([0, `listening on ${url}\n`]);
  expect(JSON.parse(stderr)).toMatchObject({
    level: 'info',
    msg: 'tenant changed',
    tenantDid: alice.did,
    state: 'active',
  });
});
