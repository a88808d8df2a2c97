/** One person's devices and their provider, in one process. */
import { expect } from 'vitest';
import { systemClock } from '../../src/base/clock.js';
import { checkHost } from '../../src/replica/check/check.js';
import { openNode } from './cluster.js';
import { listOf } from './tenant.js';

export const NOTES = 'https://example.com/notes';

export const notes = {
  protocol: NOTES,
  published: true,
  types: { note: {}, dir: {}, file: {}, patch: {}, profile: {}, photo: {}, recent: {}, todo: {} },
  structure: {
    note: {},
    dir: { file: {} },
    patch: { $squash: true },
    profile: { $recordLimit: { max: 1, strategy: 'reject' }, photo: {} },
    recent: { $recordLimit: { max: 1, strategy: 'purgeOldest' } },
    todo: {},
  },
};

/** The clock jumps before each change, so that changes on different devices are dated in the order of their calls. */
let ticks = 0;
const now = () => Date.now() + ticks;

export async function openDevices() {
  const clock = { ...systemClock, now };
  const provider = await openNode({ clock });

  async function device(options?) {
    const node = await openNode({ clock, ...options });
    const later =
      (call) =>
      (...args) => ((ticks += 2), call(...args));
    const { replica } = node;
    const told = [];
    replica.on('lost', (lost) => told.push(lost));
    return {
      ...node,
      told,
      put: later((protocolPath, data, more?) => replica.write({ protocol: NOTES, protocolPath, data, ...more })),
      edit: later(({ recordId }, data, more?) => replica.update(recordId, { data, ...more })),
      remove: later(({ recordId }, options?) => replica.delete(recordId, options)),
      configure: later((...args) => replica.configureProtocol(...args)),
      async sync(syncOptions?) {
        const link = node.linkTo(provider, syncOptions);
        await link.synced().finally(() => link.close());
      },
      shows: async (protocolPath) => textsOf((await replica.query({ protocol: NOTES, protocolPath })).records),
      kept: async () => textsOf((await replica.conflicts()).conflicts.map(({ record }) => record)),
      expectSound: async () => expect((await listOf(checkHost(node.host))).at(-1)).toMatchObject({ problems: [] }),
    };
  }

  const [laptop, phone] = [await device(), await device()];
  await laptop.configure(notes);
  await syncAll(laptop, phone);
  return { provider, laptop, phone, device };
}

export async function syncAll(...devices) {
  for (const each of devices) await each.sync();
}

export const textsOf = (records) => Promise.all(records.map((record) => record.text()));
