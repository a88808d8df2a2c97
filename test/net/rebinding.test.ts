// Two listeners of the test's own, on loopback. The guard is told that the address of one of them is public.
import dns from 'node:dns';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { WebSocketServer } from 'ws';
import { collect } from '../../src/base/bytes.js';
import { createNetwork } from '../../src/net/network.js';
import { describeIf } from '../support/shared.js';
import { fakeDns } from './servers.js';

const [OUTSIDE, INSIDE] = ['127.0.0.2', '127.0.0.1'];

vi.mock('../../src/net/address.js', async (original) => ({
  ...(await original()),
  isPublicAddress: (address) => address === '127.0.0.2',
}));

/** Both on one port. Each redirects to `?to=`, and otherwise answers and hangs up. */
async function listeners() {
  const reached = [];
  let port = 0;
  for (const address of [INSIDE, OUTSIDE]) {
    const locationIn = ({ url }) => new URL(url, 'http://base.test').searchParams.get('to');
    const server = createServer((request, response) => {
      const location = locationIn(request);
      response.writeHead(location ? 307 : 200, { connection: 'close', ...(location && { location }) }).end();
    });
    const verifyClient = ({ req }, done) => done(!locationIn(req), 307, 'Moved', { location: locationIn(req) });
    new WebSocketServer({ server, verifyClient });
    server.on('connection', () => reached.push(address));
    await once(server.listen(port, address), 'listening');
    onTestFinished(() => void server.close());
    port = server.address().port;
  }
  const via = (...hosts) =>
    hosts.map((host) => `http://${host}:${port}/`).reduceRight((to, from) => `${from}?to=${encodeURIComponent(to)}`);
  return { reached, via };
}

/** Each look-up of `turncoat.test` gets the next answer, and then the last for good. */
function changingDns(...answers) {
  fakeDns({
    get 'turncoat.test'() {
      return answers.length > 1 ? answers.shift() : answers[0];
    },
  });
}

describeIf(process.platform === 'linux', 'a second loopback address', 'the guarded client', () => {
  describe.each([
    ['request', (response) => collect(response.body)],
    ['connect', (socket) => socket.close('done')],
  ])('%s', (method, finish) => {
    const reach = async (url, options = { guarded: true }) => finish(await createNetwork(options)[method](url));
    const refusal = { code: 'AddressNotPublic' };

    test('uses the very answer that it checked, and checks again for the next connection', async () => {
      const { reached, via } = await listeners();
      changingDns([OUTSIDE], [INSIDE]);
      await reach(via('turncoat.test'));
      expect(dns.lookup).toHaveBeenCalledTimes(1);
      await expect(reach(via('turncoat.test'))).rejects.toMatchObject(refusal);
      expect(reached).toEqual([OUTSIDE]);
    });

    test('passes over the private addresses of a name that has both', async () => {
      const { reached, via } = await listeners();
      changingDns([INSIDE, OUTSIDE]);
      await reach(via('turncoat.test'));
      expect(reached).toEqual([OUTSIDE]);
    });

    test.each(['turncoat.test', INSIDE, 'localhost'])('is not redirected inside, by way of %s', async (host) => {
      const { reached, via } = await listeners();
      changingDns([OUTSIDE], [INSIDE]);
      await expect(reach(via('turncoat.test', host))).rejects.toMatchObject(refusal);
      expect(reached).toEqual([OUTSIDE]);
    });

    test('is not sent back to a trusted private host by a public one', async () => {
      const { reached, via } = await listeners();
      changingDns([OUTSIDE]);
      await expect(reach(via(INSIDE, 'turncoat.test', INSIDE), {})).rejects.toMatchObject(refusal);
      expect(reached).toEqual([INSIDE, OUTSIDE]);
    });
  });
});
