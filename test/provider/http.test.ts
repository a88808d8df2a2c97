import { once } from 'node:events';
import { connect } from 'node:net';
import { describe, expect, test } from 'vitest';
import { streamOf } from '../../src/base/bytes.js';
import { MAX_FRAME_BYTES } from '../../src/net/limits.js';
import { under } from '../../src/store/port.js';
import { alice, bob, remove, update, write } from '../support/cast.js';
import { openProvider, post, request, rpc } from '../support/provider.js';
import { root } from '../support/tenant.js';
import { file } from './support.js';
import { eventually } from '../support/eventually.js';

const readOf = ({ message }) => request('RecordsRead', { filter: { recordId: message.recordId } });
const blobRows = ({ host }) => host.services.store.scan({ ...under('!blob/'), limit: 1 });

/** A connection on which the head of a POST has been sent, byte for byte as given. */
async function rawPost(url, message, headers) {
  const socket = connect(Number(new URL(url).port), '127.0.0.1');
  await once(socket, 'connect');
  socket.write(`POST / HTTP/1.1\r\nhost: x\r\ndwn-request: ${JSON.stringify(rpc(message))}\r\n${headers}\r\n\r\n`);
  return socket;
}

const textFrom = async (socket) => Buffer.concat(await socket.toArray()).toString();

describe('dwn.processMessage', () => {
  test.each([0, 10, 30_721, 3_000_000])('takes and gives back %i bytes of data', async (size) => {
    const { url } = await openProvider();
    const record = await file(size);
    expect(await post(url, record.message, record.data)).toMatchObject({ reply: { status: { code: 202 } } });
    const { reply, data } = await post(url, await readOf(record));
    expect(reply.entry.recordsWrite).toEqual(record.message);
    expect(data.equals(record.data)).toBe(true);
  });

  test('takes a chunked body, and an empty one for no data', async () => {
    const { url } = await openProvider();
    const record = await write(alice, 1);
    expect((await post(url, record.message, streamOf(record.data))).reply.status.code).toBe(202);
    const kept = await update(alice, 2, record, { text: null });
    const socket = await rawPost(url, kept.message, 'transfer-encoding: chunked\r\nconnection: close');
    socket.write('0\r\n\r\n');
    expect(await textFrom(socket)).toContain('"code":202');
    expect((await post(url, (await write(alice, 3)).message)).reply.status.code).toBe(204);
  });

  test('takes the request as the body', async () => {
    const { url } = await openProvider();
    const { message, data } = await write(alice, 1);
    const call = rpc(message);
    call.params.encodedData = Buffer.from(data).toString('base64url');
    const response = await fetch(url, { method: 'POST', body: JSON.stringify(call) });
    expect(await response.json()).toMatchObject({ id: 'one', result: { reply: { status: { code: 202 } } } });
  });

  test('carries any text in its headers, from clients that send UTF-8 and from those that send Latin-1', async () => {
    const { url } = await openProvider();
    const [wide, narrow] = [
      await file(1, alice, { tags: { a: '日本 🙂' } }),
      await file(1, alice, { tags: { a: 'é' } }),
    ];
    const socket = await rawPost(url, wide.message, 'content-length: 1\r\nconnection: close');
    socket.write(wide.data);
    expect(await textFrom(socket)).toContain('"code":202');
    expect((await post(url, narrow.message, narrow.data)).reply.status.code).toBe(202);
    expect((await post(url, await readOf(wide))).reply.entry.recordsWrite).toEqual(wide.message);
  });

  test('serves MessagesRead and MessagesSync', async () => {
    const { url, tenant } = await openProvider();
    const record = await write(alice, 1);
    await tenant.accept([record]);
    const sync = async (fields) => (await post(url, await request('MessagesSync', fields))).reply;

    const read = await post(url, await request('MessagesRead', { messageCid: record.cid }));
    expect(read.reply.entry).toEqual({ messageCid: record.cid, message: record.message });
    expect(read.data.equals(record.data)).toBe(true);
    expect((await sync({ action: 'root' })).root).toBe(await root(tenant));
    expect((await sync({ action: 'subtree', prefix: '' })).hash).toBe(await root(tenant));
    expect((await sync({ action: 'leaves', prefix: '' })).entries).toEqual([record.cid]);
    expect((await sync({ action: 'diff', depth: 2, hashes: {} })).onlyRemote).toMatchObject([
      { messageCid: record.cid, message: record.message },
    ]);
  });

  test('refuses, with HTTP 200, requests that are unsigned, stale, by a stranger or for another tenant', async () => {
    const { url } = await openProvider();
    const ask = (who, timeMs?) => request('MessagesSync', { action: 'root' }, who, timeMs);
    const answers = [
      await post(url, await ask(null)),
      await post(url, await ask(alice, Date.now() - 3_600_000)),
      await post(url, await ask(bob)),
      await post(url, await ask(bob), undefined, bob.did),
    ];
    expect(answers.map(({ status, reply }) => [status, reply.status.code, reply.root])).toEqual([
      [200, 400, undefined],
      [200, 401, undefined],
      [200, 401, undefined],
      [200, 401, undefined],
    ]);
  });
});

describe('uploads and downloads that end early', () => {
  test.each(['close', 'keep-alive'])('a client that sends all before it reads gets its refusal (%s)', async (mode) => {
    const provider = await openProvider();
    const { message } = await file(40_000);
    const tooMuch = Buffer.alloc(20_000_000);
    const socket = await rawPost(provider.url, message, `content-length: ${tooMuch.length}\r\nconnection: ${mode}`);
    await new Promise((sent, failed) => socket.write(tooMuch, (error) => (error ? failed(error) : sent())));
    expect(String(await once(socket, 'data'))).toContain('RecordsWriteDataSizeMismatch');
    socket.destroy();
    expect(await blobRows(provider)).toEqual([]);
  });

  test("a stranger's upload is refused before it has been sent", async () => {
    const { url } = await openProvider();
    const { message, data } = await file(1_000_000, bob);
    const socket = await rawPost(url, message, `content-length: ${data.length}`);
    socket.write(data.subarray(0, 10));
    expect(String(await once(socket, 'data'))).toContain('"code":401');
    socket.destroy();
  });

  test('an abandoned upload leaves nothing, and can be made again', async () => {
    const provider = await openProvider();
    const { message, data } = await file(12_000_000);
    const socket = await rawPost(provider.url, message, `content-length: ${data.length}`);
    socket.write(data.subarray(0, 11_000_000));
    await eventually(async () => expect(await blobRows(provider)).not.toEqual([]));
    socket.destroy();
    await eventually(async () => expect(await blobRows(provider)).toEqual([]));
    expect((await post(provider.url, message, data)).reply.status.code).toBe(202);
  });

  test('an abandoned download lets go of its data', async () => {
    const provider = await openProvider();
    const record = await file(20_000_000);
    await provider.tenant.submit(record);
    const socket = await rawPost(provider.url, await readOf(record), 'content-length: 0');
    await once(socket, 'readable');
    await provider.tenant.submit(await remove(alice, 2, record));
    expect(await blobRows(provider)).not.toEqual([]);
    socket.destroy();
    await eventually(async () => expect(await blobRows(provider)).toEqual([]));
  });

  test('close does not wait for a stalled upload', async () => {
    const provider = await openProvider({ drainMs: 50 });
    const { message, data } = await file(12_000_000);
    const socket = (await rawPost(provider.url, message, `content-length: ${data.length}`)).on('error', () => {});
    socket.write(data.subarray(0, 11_000_000));
    await eventually(async () => expect(await blobRows(provider)).not.toEqual([]));
    await provider.close();
    expect(await blobRows(provider)).toEqual([]);
  });
});

describe('the rest of HTTP', () => {
  test.each([
    ['no request', {}, 400, -32700],
    ['a header that is not JSON', { headers: { 'dwn-request': '{' } }, 400, -32700],
    ['a batch', { body: '[]' }, 400, -32600],
    ['an unknown method', { body: '{"id":1,"method":"x"}' }, 500, -32601],
    ['no target', { body: '{"id":1,"method":"dwn.processMessage"}' }, 500, -32602],
    ['a subscription', { body: '{"id":1,"method":"rpc.subscribe.dwn.processMessage"}' }, 500, -32600],
    ['an endless request', { body: ' '.repeat(MAX_FRAME_BYTES + 1) }, 413, -50400],
  ])('%s is a JSON-RPC error', async (_, init, status, code) => {
    const response = await fetch((await openProvider()).url, { method: 'POST', ...init });
    expect([response.status, (await response.json()).error.code]).toEqual([status, code]);
  });

  test('a page on another origin may call, and read dwn-response', async () => {
    const { url } = await openProvider();
    const preflight = await fetch(url, { method: 'OPTIONS' });
    expect(preflight.status).toBe(204);
    expect(preflight.headers.get('access-control-allow-headers')).toContain('dwn-request');
    const { headers } = await fetch(url, { method: 'POST' });
    expect(headers.get('access-control-allow-origin')).toBe('*');
    expect(headers.get('access-control-expose-headers')).toBe('dwn-response');
  });

  test('/info and /health answer, and nothing else does', async () => {
    const { url } = await openProvider();
    const info = await (await fetch(`${url}/info`)).json();
    expect(info).toMatchObject({ server: 'dwn-replica', url, webSocketSupport: true, registrationRequirements: [] });
    expect(Object.keys(info)).toEqual(expect.arrayContaining(['version', 'sdkVersion', 'maxFileSize', 'maxInFlight']));
    expect(info.replica.methods).toContain('replica.push');
    expect(await (await fetch(`${url}/health?probe`)).json()).toEqual({ ok: true });
    expect([(await fetch(url)).status, (await fetch(`${url}/other`)).status]).toEqual([405, 404]);
  });
});
