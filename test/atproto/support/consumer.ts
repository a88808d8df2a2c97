/** A consumer, the services around it, and the table that an application would keep. */
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished } from 'vitest';
import { openConsumer } from '../../../src/atproto/consumer/open.js';
import { startPlc, startService } from './network.js';
import { TestRepo } from './repos.js';

export async function until(holds) {
  for (const deadline = Date.now() + 60_000; !(await holds()); await sleep(3)) {
    if (Date.now() > deadline) throw new Error(`It never came true: ${holds}`);
  }
}

/** Skips the waits of back-off and jitter. Longer ones, such as time-outs, end only by `pass`. */
export function hurriedClock({ hurriesBelowMs = 20_000 } = {}) {
  let skippedMs = 0;
  const timers = new Set();
  const clock = {
    now: () => Date.now() + skippedMs,
    after(delayMs, action) {
      const due = clock.now() + delayMs;
      const cancel = () => (clearTimeout(real), timers.delete(timer));
      const timer = {
        due,
        delayMs,
        fire() {
          cancel();
          skippedMs += Math.max(0, due - clock.now());
          action();
        },
      };
      const real = delayMs < hurriesBelowMs ? setTimeout(timer.fire, Math.min(delayMs, 3)) : undefined;
      timers.add(timer);
      return cancel;
    },
    countOf: (delayMs) => [...timers].filter((timer) => timer.delayMs === delayMs).length,
    pass(ms) {
      skippedMs += ms;
      for (const timer of [...timers]) if (timer.due <= clock.now()) timer.fire();
    },
  };
  return clock;
}

/** Throws at an event that is not exactly a change: a create of what it has, say. It skips ids that it has seen. */
export class Table {
  lastId = 0;
  #accounts = new Map();

  of(did) {
    return Object.fromEntries(this.#accounts.get(did) ?? []);
  }

  take(event) {
    const { id, type, did, action, path, cid, status } = event;
    if (id <= this.lastId) return;
    if (id !== ++this.lastId) throw new Error(`The event ${this.lastId} was left out.`);
    if (type === 'account' && status === 'deleted') this.#accounts.delete(did);
    if (type !== 'record') return;
    const records = this.#accounts.get(did) ?? new Map();
    this.#accounts.set(did, records);
    if (records.has(path) === (action === 'create') || records.get(path) === cid) {
      throw new Error(`This changes nothing, or not what it says: ${JSON.stringify(event)}`);
    }
    if (action === 'delete') records.delete(path);
    else records.set(path, cid);
  }
}

export const pathsAndCids = (repo) => Object.fromEntries([...repo.records].map(([path, { cid }]) => [path, cid]));

export const NOTES = 'com.example.note';
/** `{ a: 'text', b: null }` writes one note and deletes another. */
export const notes = (texts, collection = NOTES) =>
  Object.entries(texts).map(([key, text]) => ({
    path: `${collection}/${key}`,
    record: text === null ? null : { $type: collection, text },
  }));
export const manyNotes = (count, text = 'note') =>
  notes(Object.fromEntries(Array.from({ length: count }, (_, index) => [`n${index}`, `${text} ${index}`])));

export const isIdle = ({ connected, auditing, waiting, unacknowledged }) =>
  connected && !auditing && waiting === 0 && unacknowledged === 0;

/** Runs a consumer's loop. `ack: false` leaves acknowledging to the test. */
export async function follow({ ack = true, table = new Table(), ...options }) {
  expect(options.plcUrl).toMatch(/^http:\/\/127\.0\.0\.1:/);
  const clock = options.clock ?? hurriedClock();
  const consumer = await openConsumer({ allowPrivate: true, ...options, clock });
  const app = { consumer, clock, table, events: [], problems: [], resyncs: [], failure: undefined };
  consumer.on('problem', (problem) => app.problems.push(problem));
  consumer.on('resynced', (resync) => app.resyncs.push(resync));
  const done = (async () => {
    for await (const event of consumer) {
      table.take(event);
      app.events.push(event);
      if (ack) consumer.ack(event);
    }
  })();
  done.catch((error) => (app.failure = error));
  onTestFinished(() => consumer.close().catch(() => undefined));
  const wait = (holds) =>
    until(() => {
      if (app.failure) throw app.failure;
      return holds();
    });
  return Object.assign(app, {
    done,
    until: wait,
    codes: () => app.problems.map(({ code }) => code),
    /** Takes the record events so far, as `live create a` or `past delete b`. */
    changes: () =>
      app.events
        .splice(0)
        .filter(({ type }) => type === 'record')
        .map(({ live, action, path }) => `${live ? 'live' : 'past'} ${action} ${path.replace(`${NOTES}/`, '')}`),
    /** Waits until the stream is done with up to `seq`, and nothing is left to do. */
    idleAt: (seq = 0) => wait(() => isIdle(consumer.status) && (consumer.status.cursor ?? 0) >= seq),
  });
}

/** An upstream in front of a host. Both have every account, unless a test takes it away. */
export async function startWorld() {
  const [plc, upstream, host] = await Promise.all([startPlc(), startService(), startService()]);
  const stop = () => [plc, upstream, host].forEach((server) => server.stop());
  onTestFinished(stop);
  return {
    plc,
    upstream,
    host,
    stop,
    account(writes = [], options = {}) {
      const repo = new TestRepo(options);
      if (writes.length > 0) repo.commit(writes);
      plc.publish(repo, host.url);
      for (const service of [upstream, host]) service.repos.set(repo.did, repo);
      return repo;
    },
    /** Commits, and streams that. */
    write: (repo, texts, collection?) => upstream.send('#commit', repo.commit(notes(texts, collection))),
    /** Resolves once the first backfill is done, unless `idle: false`. */
    async follow({ idle = true, ...options } = {}) {
      const app = await follow({ url: upstream.url, plcUrl: plc.url, ...options });
      await (idle ? app.until(() => isIdle(app.consumer.status)) : app.until(() => app.consumer.status.connected));
      const { idleAt } = app;
      return Object.assign(app, { idle: () => idleAt(upstream.seq) });
    },
  };
}

/** Makes a service's query wait until the returned function is called, and then answer as it would, or with `body`. */
export function delay(service, method, body?) {
  let release;
  const released = new Promise((resolve) => (release = resolve));
  service.answers[method] = async (_, response) => {
    await released;
    delete service.answers[method];
    return body === undefined ? false : response.end(body);
  };
  return release;
}
