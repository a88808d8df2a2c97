/** Folders, and the commands that a user runs on them. */
import { createHash } from 'node:crypto';
import { cpSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { writeHistory } from '../peers/chat-tenant.js';
import { run, serve, start, tempFolder } from '../support/cli.js';
import { openProxy } from './proxy.js';
import { eventually as repeated } from '../support/eventually.js';

async function succeed(...args) {
  const result = await run(args);
  expect(result.code, `${args[0]} failed: ${result.stderr}${result.stdout.slice(0, 2_000)}`).toBe(0);
  return result;
}

/** A copy of one tenant in a folder of its own, empty at first. What only reads works while it serves or syncs. */
export class Node {
  data = join(tempFolder(), 'data');
  #identityFile = join(tempFolder(), 'identity.json');

  constructor(readonly identity) {
    writeFileSync(this.#identityFile, JSON.stringify(identity), { mode: 0o600 });
  }

  copy() {
    const copy = new Node(this.identity);
    cpSync(this.data, copy.data, { recursive: true });
    return copy;
  }

  async import(history) {
    const file = join(tempFolder(), 'history.jsonl');
    await writeHistory(file, history);
    const { json } = await succeed('import', file, '--tenant', this.identity.uri, '--data', this.data, '--json');
    expect(json).toMatchObject({ read: history.length, refused: 0 });
    return this;
  }

  async serve() {
    return untilTestEnds(await serve(['--data', this.data, '--tenant', this.identity.uri]));
  }

  async sync(url) {
    return (await succeed(...this.#syncing(url))).json;
  }

  syncLive(url) {
    return untilTestEnds(start([...this.#syncing(url), '--live']));
  }

  /** The tenant's `root` and `messages`, and its one `link`. */
  async status() {
    const { tenants, links } = (await succeed('status', '--data', this.data, '--json')).json;
    return { ...tenants[0], link: links[0] };
  }

  async check() {
    return (await succeed('check', '--data', this.data, '--json')).json.ok;
  }

  /** Its `lines` are `{ cid, message, data? }`. A failed test prints the `hash` of the text, not megabytes. */
  async export(...flags) {
    const { stdout } = await succeed('export', '--tenant', this.identity.uri, '--data', this.data, ...flags);
    const lines = stdout.split('\n').filter(Boolean);
    return { hash: hashOf(stdout), lines: lines.map((line) => JSON.parse(line)) };
  }

  async cids() {
    return (await this.export()).lines.map(({ cid }) => cid);
  }

  /** The sorted data of the records that it shows. */
  async texts() {
    return (await this.export('--live-only')).lines.map(({ data }) => Buffer.from(data, 'base64url').toString()).sort();
  }

  #syncing(url) {
    return ['sync', url, '--identity', this.#identityFile, '--data', this.data, '--json'];
  }
}

function untilTestEnds(started) {
  onTestFinished(() => started.kill());
  return started;
}

export async function proxyTo(url) {
  const proxy = await openProxy(url);
  onTestFinished(proxy.close);
  return proxy;
}

export const hashOf = (content) => createHash('sha256').update(content).digest('hex');

export const eventually = (assertion) => repeated(assertion, 100);

/** `dwn.processMessage` over HTTP, as any DWN client sends it. Gives the reply's status code. */
export async function post(url, target, { message, data }) {
  const call = { jsonrpc: '2.0', id: 1, method: 'dwn.processMessage', params: { target, message } };
  const response = await fetch(url, { method: 'POST', headers: { 'dwn-request': JSON.stringify(call) }, body: data });
  return (await response.json()).result?.reply.status.code;
}
