import { fileURLToPath } from 'node:url';
import { expect, test, vi } from 'vitest';
import { Table, tenantPrefix } from '../../src/replica/storage/layout.js';
import { Rows } from '../../src/replica/storage/rows.js';
import { openStore } from '../../src/store/open.js';
import { alice, bob, carol, configure, remove, write } from '../support/cast.js';
import { run } from '../support/cli.js';
import { Node } from './support.js';

const DYING_WRITER = fileURLToPath(new URL('dying-writer.js', import.meta.url));
const VOIDED = 10_000;

// It takes about 25 seconds, and many times that on a busy machine.
vi.setConfig({ testTimeout: 300_000 });

test('a removal that is killed half way through voiding 10,000 records is finished on reopening', async () => {
  const thread = await write(alice, 1, 'thread');
  const roles = await Promise.all(
    [bob, carol].map(({ did }) => write(alice, 2, 'thread/member', { parent: thread, recipient: did })),
  );
  const says = (who, at) => write(who, at, 'thread/message', { parent: thread, role: 'thread/member' });
  const removal = await remove(alice, 10, roles[0]);
  const stays = [await configure(alice, 0), thread, ...roles, await says(bob, 9)];
  const goes = [];
  for (let count = 0; count < VOIDED; count++) {
    goes.push(await says(bob, 11 + count));
    if (count % 20 === 0) stays.push(await says(carol, 11 + count));
  }
  const killed = await new Node(alice.identity).import([...stays, ...goes]);
  const uninterrupted = await killed.copy().import([removal]);

  const { signal, stderr } = await run([killed.data, alice.did, JSON.stringify(removal.message)], {
    main: DYING_WRITER,
  });

  expect(signal, stderr).toBe('SIGKILL');
  const { reevaluations, voided } = await leftOnDisk(killed.data);
  expect(reevaluations).toBeGreaterThan(0);
  expect(voided).toBeGreaterThan(VOIDED * 0.1);
  expect(voided).toBeLessThan(VOIDED * 0.9);

  expect((await killed.cids()).sort()).toEqual([...stays, removal].map(({ cid }) => cid).sort());
  expect(await leftOnDisk(killed.data)).toEqual({ reevaluations: 0, voided: VOIDED });
  expect(await stateOf(killed)).toEqual(await stateOf(uninterrupted));
  expect(await killed.check()).toBe(true);
});

/** Reads the rows themselves, since opening the tenant would finish the work. */
async function leftOnDisk(folder) {
  const store = await openStore(folder);
  try {
    const rows = new Rows(store, tenantPrefix(alice.did));
    const [header] = await rows.get([Table.header]);
    return {
      reevaluations: (await rows.scan(Table.reevaluation, { limit: 10 })).length,
      voided: JSON.parse(header).atticMessages,
    };
  } finally {
    await store.close();
  }
}

async function stateOf(node) {
  return {
    status: await node.status(),
    served: (await node.export()).hash,
    shown: (await node.export('--live-only')).hash,
  };
}
