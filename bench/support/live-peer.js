// node live-peer.js <folder>: a provider, with an app on its store. It also echoes on a bare WebSocket.
import { once } from 'node:events';
import { WebSocketServer } from 'ws';
import { openHost } from '../../dist/api/host.js';
import { networksFor, replicaOn } from '../../dist/api/replica.js';
import { serveHost } from '../../dist/provider/http/serve.js';
import { owner } from './chat.js';
import { nowMs, timedWrite } from './live-write.js';

const host = await openHost({ location: process.argv[2] });
const { url } = await serveHost(host, { port: 0, tenants: [owner.did] });
const replica = await replicaOn(host, { signer: owner.signer, ...networksFor({}) });
const echo = new WebSocketServer({ host: '127.0.0.1', port: 0 });
echo.on('connection', (socket) => socket.on('message', (frame) => socket.send(frame)));
await once(echo, 'listening');

let stopListening;
process.on('message', async ({ listen, write }) => {
  if (write) return process.send({ written: await timedWrite(replica, write) });
  stopListening?.();
  if (listen)
    stopListening = replica.subscribe({}, ({ recordId }) => process.send({ seen: { recordId, atMs: nowMs() } }));
  process.send({ listening: listen });
});
process.send({ urls: { url, echoUrl: `ws://127.0.0.1:${echo.address().port}` } });
