/** A real PostgreSQL on loopback, in a temporary folder. The benchmarks use it too. */
import { execFile, execFileSync, spawn } from 'node:child_process';
import { createHash, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { rename } from 'node:fs/promises';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import pg from 'pg';

const execute = promisify(execFile);
const CACHE = fileURLToPath(new URL('../../node_modules/.cache/postgres', import.meta.url));
const DEBIAN = '/usr/lib/postgresql';
const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN).sort((a, b) => b - a) : [];
const programs = [
  ...versions.map((version) => join(DEBIAN, version, 'bin')),
  ...process.env.PATH.split(delimiter),
].find((folder) => existsSync(join(folder, 'initdb')) && existsSync(join(folder, 'postgres')));

export const hasPostgres = programs !== undefined;
export const PASSWORD = 'never-shown';

async function freePort() {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** PostgreSQL refuses to run as root. */
function unprivileged() {
  const idOfNobody = (flag) => Number(execFileSync('id', [flag, 'nobody']));
  return process.getuid?.() === 0 ? { uid: idOfNobody('-u'), gid: idOfNobody('-g') } : {};
}

/** Makes `data` in the folder. `initdb` takes a second, so what it wrote is kept for the next time. */
async function makeCluster(options) {
  const { cwd: folder, uid, gid } = options;
  const [data, passwordFile] = [join(folder, 'data'), join(folder, 'password')];
  const initdb = join(programs, 'initdb');
  const settings = ['-U', 'dwn', '-A', 'password', '-E', 'UTF8', '--no-sync'];
  const recipe = [initdb, statSync(initdb).mtimeMs, PASSWORD, ...settings].join();
  const cached = join(CACHE, createHash('sha256').update(recipe).digest('hex').slice(0, 12));
  const isCached = existsSync(cached);
  if (isCached) await execute('cp', ['-pR', cached, data]);
  else writeFileSync(passwordFile, PASSWORD);
  if (uid) await execute('chown', ['-R', `${uid}:${gid}`, folder]);
  if (isCached) return data;

  await execute(initdb, ['-D', data, '--pwfile', passwordFile, ...settings], options);
  mkdirSync(CACHE, { recursive: true });
  const partial = `${cached}.${randomUUID()}`;
  await execute('cp', ['-pR', data, partial]);
  // Another process may have been quicker.
  await rename(partial, cached).catch(() => rmSync(partial, { recursive: true }));
  return data;
}

/** Without `fsync` it survives its own crash, and not the machine's. */
export async function startPostgres({ fsync = false } = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'dwn-postgres-'));
  const options = { ...unprivileged(), cwd: folder, env: { ...process.env, LC_ALL: 'C' } };
  const data = await makeCluster(options);

  const port = await freePort();
  const settings = { port, listen_addresses: '127.0.0.1', unix_socket_directories: '', fsync };
  const urlOf = (name) => `postgres://dwn:${PASSWORD}@127.0.0.1:${port}/${name}`;
  let server;
  let databases = 0;
  const quit = () => server.kill('SIGQUIT');

  const start = async () => {
    const flags = Object.entries(settings).flatMap(([name, value]) => ['-c', `${name}=${value}`]);
    server = spawn(join(programs, 'postgres'), ['-D', data, ...flags], {
      ...options,
      stdio: ['ignore', 'ignore', 'pipe'],
    });
    process.once('exit', quit);
    let log = '';
    await new Promise((resolve, reject) => {
      server.on('error', reject).on('exit', () => reject(new Error(`PostgreSQL ended: ${log}`)));
      server.stderr.on('data', (text) => {
        log = (log + text).slice(-4000);
        if (log.includes('ready to accept connections')) resolve();
      });
    });
  };
  /** With no checkpoint and no goodbye, so the next start recovers from the log. */
  const crash = async () => {
    process.off('exit', quit);
    if (server.exitCode === null && quit()) await once(server, 'exit');
  };
  const sql = async (url, text) => {
    const client = new pg.Client(url);
    await client.connect();
    return (await client.query(text).finally(() => client.end())).rows;
  };

  await start();
  return {
    port,
    start,
    crash,
    sql,
    /** Resolves to the URL of a new, empty database. `query` is for our settings, such as `lease_ms=1000`. */
    async database(query) {
      const name = `dwn${++databases}`;
      await sql(urlOf('postgres'), `CREATE DATABASE ${name}`);
      return urlOf(name) + (query ? `?${query}` : '');
    },
    async close() {
      await crash();
      rmSync(folder, { recursive: true, force: true });
    },
  };
}
