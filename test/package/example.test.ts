import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { openReplica } from '../../src/api/replica.js';
import { TOKEN } from '../provider/support.js';
import { alice } from '../support/cast.js';
import { start, tempFolder } from '../support/cli.js';

const main = fileURLToPath(new URL('../../examples/embedded-server/index.js', import.meta.url));

test('the embedded server hosts whoever joins, beside its own routes', async () => {
  const app = start(['--data', tempFolder(), '--port', 0], {
    main,
    env: { ADMIN_TOKEN: TOKEN, INVITATION: 'open up' },
  });
  const [, url] = await app.printed(/listening on (\S+),/);
  const join = async (form) => (await fetch(`${url}/join`, { method: 'POST', body: new URLSearchParams(form) })).status;
  expect(await (await fetch(url)).text()).toContain(`${url}/dwn`);
  expect(await join({ did: alice.did, invitation: 'guess' })).toBe(403);
  expect(await join({ invitation: 'open up' })).toBe(400);
  expect(await join({ did: alice.did, invitation: 'open up' })).toBe(200);

  const [laptop, phone] = await Promise.all([0, 1].map(() => openReplica({ identity: alice.identity })));
  onTestFinished(() => Promise.all([laptop.close(), phone.close()]));
  await laptop.write({ data: 'hello' });
  for (const device of [laptop, phone]) await device.sync(`${url}/dwn`).synced();
  expect(await (await phone.query({ dataFormat: 'text/plain' })).records[0].text()).toBe('hello');
  expect((await fetch(`${url}/dwn/admin/inspector`)).headers.get('content-type')).toContain('text/html');
  expect(await app.stop()).toMatchObject({ code: 0, stderr: '' });
});
