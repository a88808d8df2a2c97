/** What a link has learnt of the clocks is on disk, and `status` names the one that is off. */
import { once } from 'node:events';
import { createServer } from 'node:http';
import { expect, onTestFinished, test } from 'vitest';
import { networksFor, replicaOn } from '../../src/api/replica.js';
import { systemClock } from '../../src/base/clock.js';
import { alice } from '../support/cast.js';
import { run, tempFolder } from '../support/cli.js';
import { eventually } from '../support/eventually.js';
import { openProvider } from '../support/provider.js';
import { openHost } from '../support/tenant.js';

const DAY_MS = 86_400_000;

test('a device that is a day behind dates by its provider after a restart, and status says so', async () => {
  const [provider, location] = [await openProvider({ host: '127.0.0.1' }), tempFolder()];
  const clock = { ...systemClock, now: () => Date.now() - DAY_MS };
  const open = async () =>
    replicaOn((await openHost({ location, clock })).host, { signer: alice.signer, ...networksFor({}) });
  const first = await open();
  await first.sync(provider.url).synced();
  await first.close();

  const second = await open();
  const before = Date.now();
  const { message } = await second.write({ data: 'offline' });
  await second.close();
  expect(Date.parse(message.descriptor.messageTimestamp)).toBeGreaterThanOrEqual(before);
  expect((await run(['status', '--data', location])).stdout).toMatch(/clock +This device's clock is 864\d\d s behind/);
});

test("another implementation's server tells its time by the Date of its /info", async () => {
  const server = createServer((request, response) => {
    response.writeHead(request.url === '/info' ? 200 : 503, { date: new Date(Date.now() + DAY_MS).toUTCString() });
    response.end(JSON.stringify({ server: 'other', webSocketSupport: false }));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  const replica = await replicaOn((await openHost()).host, { signer: alice.signer, ...networksFor({}) });
  onTestFinished(() => replica.close());
  replica.sync(`http://127.0.0.1:${server.address().port}`);
  await eventually(async () => expect((await replica.status()).wrongClocks).toHaveLength(1));
  expect((await replica.status()).wrongClocks[0].aheadMs / DAY_MS).toBeCloseTo(-1, 3);
});
