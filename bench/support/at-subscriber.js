// node at-subscriber.js <relay> <count>: prints the last of that many frames. On the relay's own thread it would fall behind.
import { WebSocket } from 'ws';

const [url, count] = process.argv.slice(2);
const socket = new WebSocket(`${url.replace('http', 'ws')}/xrpc/com.atproto.sync.subscribeRepos?cursor=0`);
let frames = 0;
socket.on('message', (frame) => {
  if (++frames === Number(count)) process.stdout.write(frame.toString('base64'), () => process.exit());
});
socket.on('close', (_, reason) => {
  throw new Error(`The relay dropped its subscriber after ${frames} frames: ${reason}`);
});
