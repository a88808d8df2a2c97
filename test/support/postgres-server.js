/** A real PostgreSQL on loopback, in a temporary folder. The benchmarks use it too. */
import { execFile, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';
import pg from 'pg';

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

/** Without `fsync` it survives its own crash, and not the machine's. */
export async function startPostgres({ fsync = false } = {}) {
  const user = unprivileged();
  const folder = mkdtempSync(join(tmpdir(), 'dwn-postgres-'));
  const [data, passwordFile] = [join(folder, 'data'), join(folder, 'password')];
  writeFileSync(passwordFile, PASSWORD);
  if (user.uid) for (const path of [folder, passwordFile]) chownSync(path, user.uid, user.gid);
  const options = { ...user, cwd: folder, env: { ...process.env, LC_ALL: 'C' } };
  const setup = ['-D', data, '-U', 'dwn', '-A', 'password', '--pwfile', passwordFile, '-E', 'UTF8', '--no-sync'];
  await promisify(execFile)(join(programs, 'initdb'), setup, options);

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
