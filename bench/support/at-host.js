// A PLC directory and a host in one process of their own. Each subscriber gets the recorded stream from its start.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { fileURLToPath } from 'node:url';
import { WebSocketServer } from 'ws';
import { accountOf, framesIn } from './at-inputs.js';

const SELF = fileURLToPath(import.meta.url);

/** How many records each account has before the stream, and how many commits that has. */
export const streamShape = (quick) =>
  quick
    ? { sizes: [10_000, 10_000], commits: 2_000 }
    : { sizes: [10_000, 10_000, 10_000, 10_000, 20_000, 20_000, 50_000, 50_000], commits: 20_000 };

/** Calls `work` with the URL of both. */
export async function whileHosting(streamFile, accounts, work) {
  const child = fork(SELF, [streamFile, accounts]);
  try {
    return await work((await once(child, 'message'))[0]);
  } finally {
    child.kill();
  }
}

if (process.argv[1] === SELF) {
  const frames = await framesIn(process.argv[2]);
  const accounts = Array.from({ length: Number(process.argv[3]) }, (_, number) => accountOf(number));
  const server = createServer((request, response) => {
    const { did, didKey } = accounts.find(({ did }) => decodeURIComponent(request.url) === `/${did}`) ?? {};
    if (!did) return response.writeHead(404).end();
    const key = { id: `${did}#atproto`, type: 'Multikey', controller: did, publicKeyMultibase: didKey.split(':')[2] };
    const service = { id: '#atproto_pds', type: 'AtprotoPersonalDataServer', serviceEndpoint: url };
    response.writeHead(200, { 'content-type': 'application/json' });
    response.end(JSON.stringify({ id: did, verificationMethod: [key], service: [service] }));
  });
  new WebSocketServer({ server }).on('connection', async (socket) => {
    socket.on('error', () => undefined);
    for (const [index, frame] of frames.entries()) {
      if (index % 64 > 0) socket.send(frame);
      else if (await new Promise((sent) => socket.send(frame, sent))) return;
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const url = `http://127.0.0.1:${server.address().port}`;
  process.on('disconnect', () => process.exit()).send(url);
}
