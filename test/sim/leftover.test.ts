import { expect, onTestFinished, test, vi } from 'vitest';
import { ReplicaError } from '../../src/base/error.js';
import { ScopeView } from '../../src/closure/scope-view.js';
import { TENANT } from '../../src/testing/cast.js';
import { simulate } from '../../src/testing/index.js';
import { requireRecovery } from '../../src/testing/checks/recovery.js';
import { Remote } from '../../src/wire/client/remote.js';
import { MEMBER, MESSAGES, richChat, say } from '../closure/stories.js';
import { file } from '../provider/support.js';
import { bob, CHAT, configure, remove, write } from '../support/cast.js';

test('a partial replica neither gets nor misses the data of what has left its closure', async () => {
  const world = simulate({ seed: 7, nodes: ['phone', 'provider'] });
  const { phone, provider } = world.nodes;
  const give = (...items) => provider.run(({ tenant }) => tenant.accept(items));
  const thread = await file(40_000, TENANT, { protocol: CHAT, protocolPath: 'thread' });
  const member = await write(TENANT, 2, MEMBER, { parent: thread, recipient: bob.did });
  await give(await configure(TENANT, 0, richChat()), thread, member, await say(bob, 4, thread));

  const download = vi.spyOn(Remote.prototype, 'download');
  onTestFinished(() => download.mockRestore());
  download.mockRejectedValue(new ReplicaError('Unreachable', 'It is cut.', { transient: true }));
  const { scope } = phone.linkTo(provider, { scope: MESSAGES });
  await world.settle();
  // This voids the only message that needed the thread.
  await give(await remove(TENANT, 3, member));
  await world.settle();
  await phone.run(({ tenant }) => new ScopeView(tenant, scope).digests({ exact: true }));

  const { scheduler, reached } = world.simulation;
  await scheduler.drive(() => requireRecovery(world));
  expect(reached['left over without data']).toBe(1);
  expect(await phone.run(async ({ tenant }) => tenant.header.wanted)).toBe(0);
});
