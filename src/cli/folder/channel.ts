/**
 * A private socket to the process that holds a data folder. The asker sends one line of JSON. Each line that comes
 * back is `{ value }`, until an `{ end }` or an `{ error }`.
 */
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { chmod, mkdtemp, realpath, rm, symlink } from 'node:fs/promises';
import { connect, createServer, type Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { messageOf, quote, ReplicaError } from '../../base/error.js';
import * as is from '../../base/shape.js';
import { isDatabaseUrl } from '../../store/location.js';
import { note, systemCause } from '../io/terminal.js';

/** The socket's path. It is inside the store's folder, which only its owner may enter. */
const SOCKET = join('store', 'control.sock');
/** The longest socket path: macOS allows 104 bytes with the final zero, and silently cuts a longer one. */
const MAX_SOCKET_PATH_BYTES = 103;
const MAX_QUESTION_CHARS = 2 ** 20;
/** How long a process that is ending still answers those who had asked. */
const PARTING_MS = 2_000;

const frameShape = is.object(
  {},
  { value: is.anything, end: is.flag, error: is.object({ code: is.text, message: is.text }) },
);

/** Listens on the socket. Call it while holding the store's lock, so that an existing socket is known to be stale. */
export async function openChannel(
  folder: string,
  answer: (question: unknown) => AsyncIterable<unknown>,
): Promise<() => Promise<void>> {
  const talks = new Map<Socket, Promise<unknown>>();
  const server = createServer((socket) => {
    socket.on('error', () => undefined);
    const talk = pipeline(framesFor(socket, answer), socket).catch(() => undefined);
    talks.set(
      socket,
      talk.finally(() => (talks.delete(socket), socket.destroy())),
    );
  });
  const removeSocket = (): Promise<void> => rm(join(folder, SOCKET), { force: true });
  try {
    await removeSocket();
    await withAddress(folder, (address) => once(server.listen(address), 'listening'));
    if (process.platform !== 'win32') await chmod(join(folder, SOCKET), 0o600);
  } catch (error) {
    note(`Other commands cannot look into ${quote(folder)} while this one runs: ${systemCause(error)}.`);
  }

  return async () => {
    server.close();
    await removeSocket().catch(() => undefined);
    const impatient = setTimeout(() => talks.forEach((_, socket) => socket.destroy()), PARTING_MS);
    await Promise.all(talks.values());
    clearTimeout(impatient);
  };
}

async function* framesFor(
  socket: Socket,
  answer: (question: unknown) => AsyncIterable<unknown>,
): AsyncGenerator<string, void, void> {
  const line = (frame: is.Infer<typeof frameShape>): string => `${JSON.stringify(frame)}\n`;
  try {
    for await (const question of linesOf(socket, MAX_QUESTION_CHARS)) {
      for await (const value of answer(JSON.parse(question))) yield line({ value });
      return yield line({ end: true });
    }
  } catch (error) {
    yield line({ error: { code: error instanceof ReplicaError ? error.code : 'Internal', message: messageOf(error) } });
  }
}

/** The answer of the process that holds the folder, if there is one that listens. */
export async function askHolder(
  folder: string,
  question: unknown,
  signal: AbortSignal,
): Promise<AsyncGenerator<unknown> | undefined> {
  if (isDatabaseUrl(folder)) return undefined;
  const socket = await withAddress(folder, async (address) => {
    const connecting = connect({ path: address, signal });
    await once(connecting, 'connect');
    return connecting.on('error', () => undefined);
  }).catch(() => undefined);
  socket?.write(`${JSON.stringify(question)}\n`);
  return socket && valuesFrom(socket, folder);
}

async function* valuesFrom(socket: Socket, folder: string): AsyncGenerator<unknown> {
  try {
    for await (const line of linesOf(socket, Infinity)) {
      const { value, end, error } = is.checkShape(frameShape, JSON.parse(line), 'answer', false);
      if (error) throw new ReplicaError(error.code, error.message);
      if (end) return;
      yield value;
    }
  } finally {
    socket.destroy();
  }
  throw new ReplicaError('HolderGone', `The process that held ${quote(folder)} ended while it answered: try again.`);
}

/** Yields a socket's lines. It ends without an error if the socket breaks, or a line is too long. */
async function* linesOf(socket: Socket, maxChars: number): AsyncGenerator<string> {
  let unfinished = '';
  const chunks = socket.setEncoding('utf8').iterator({ destroyOnReturn: false }) as AsyncIterableIterator<string>;
  for (let next; (next = await chunks.next().catch(() => undefined)) && !next.done && unfinished.length <= maxChars;) {
    const lines = next.value.split('\n');
    lines[0] = unfinished + lines[0];
    unfinished = lines.pop() ?? '';
    yield* lines;
  }
}

async function withAddress<T>(folder: string, use: (address: string) => Promise<T>): Promise<T> {
  if (process.platform === 'win32') {
    const name = createHash('sha256').update(await realpath(folder));
    return use(`\\\\.\\pipe\\dwn-replica-${name.digest('hex')}`);
  }
  const path = resolve(folder, SOCKET);
  if (Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES) return use(path);

  // A symbolic link gives the socket a short path, for as long as it takes to bind or connect.
  const parent = Buffer.byteLength(tmpdir()) < MAX_SOCKET_PATH_BYTES / 2 ? tmpdir() : '/tmp';
  const shortcut = await mkdtemp(join(parent, 'dwn-'));
  try {
    await symlink(resolve(folder), join(shortcut, 'd'));
    return await use(join(shortcut, 'd', SOCKET));
  } finally {
    await rm(shortcut, { recursive: true, force: true });
  }
}
