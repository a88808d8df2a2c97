/** A provider on a real port, and clients that know only the published wire. */
import { once } from 'node:events';
import { onTestFinished } from 'vitest';
import { WebSocket } from 'ws';
import { buildRequest } from '../../src/message/build.js';
import { timestampOf } from '../../src/message/timestamp.js';
import { serveHost } from '../../src/provider/http/serve.js';
import { alice } from './cast.js';
import { openHost } from './tenant.js';

/** Hosts alice in memory until the test ends, which fails if anything is left in `errors`. */
export async function openProvider(options = {}) {
  const { host, tenant } = await openHost();
  const errors = [];
  const onError = (error) => errors.push(error);
  const provider = await serveHost(host, { port: 0, tenants: [alice.did], onError, ...options });
  onTestFinished(async () => {
    await provider.close();
    await host.close();
    if (errors.length > 0) throw errors[0];
  });
  return { ...provider, host, tenant, errors };
}

export const rpc = (message, target = alice.did) => ({
  jsonrpc: '2.0',
  id: 'one',
  method: 'dwn.processMessage',
  params: { target, message },
});

export const request = (type, fields, who = alice, timeMs = Date.now()) =>
  buildRequest(type, fields, { signer: who?.signer, timestamp: timestampOf(timeMs) });

/** Resolves to `{ status, reply, data }`. */
export async function post(url, message, body?, target?) {
  const headers = { 'dwn-request': JSON.stringify(rpc(message, target)) };
  const response = await fetch(url, { method: 'POST', headers, body, duplex: 'half' });
  const inHeader = response.headers.get('dwn-response');
  const { result } = inHeader ? JSON.parse(inHeader) : await response.json();
  const data = inHeader ? Buffer.from(await response.arrayBuffer()) : undefined;
  return { status: response.status, reply: result?.reply, data };
}

export async function openSocket(url, options?) {
  const ws = new WebSocket(url.replace('http', 'ws'), options);
  const frames = [];
  ws.on('message', (frame) => frames.push(JSON.parse(frame.toString())));
  await once(ws, 'open');
  onTestFinished(() => ws.terminate());

  let calls = 0;
  const send = (frame) => ws.send(typeof frame === 'string' ? frame : JSON.stringify(frame));
  /** Takes the next `count` frames with this id. */
  const take = async (id, count = 1) => {
    while (frames.filter((frame) => frame.id === id).length < count) await once(ws, 'message');
    return Array.from({ length: count }, () => {
      const at = frames.findIndex((frame) => frame.id === id);
      return frames.splice(at, 1)[0];
    });
  };
  const call = async (frame) => {
    const id = `call ${++calls}`;
    send({ jsonrpc: '2.0', ...frame, id });
    return (await take(id))[0];
  };
  const subscribe = async (id, message) =>
    (await call({ ...rpc(message), method: 'rpc.subscribe.dwn.processMessage', subscription: { id } })).result.reply;
  return { ws, frames, send, take, call, subscribe };
}
