// A web app that hosts its users' data itself: the provider shares the app's server, under /dwn.
//
//   ADMIN_TOKEN=$(openssl rand -hex 32) INVITATION=secret node examples/embedded-server/index.js --data ./hosted
//   curl -X POST 'http://127.0.0.1:3000/join' -d 'invitation=secret' --data-urlencode 'did=did:key:…'
//   npx dwn-replica sync http://127.0.0.1:3000/dwn --identity identity.json --data ./laptop
import { once } from 'node:events';
import { createServer } from 'node:http';
import { parseArgs } from 'node:util';
import { ReplicaError } from 'dwn-replica';
import { mountProvider } from 'dwn-replica/provider';

const { values: flags } = parseArgs({
  options: { data: { type: 'string', default: 'hosted' }, port: { type: 'string', default: '3000' } },
});
const { ADMIN_TOKEN: adminToken, INVITATION: invitation } = process.env;
if (!adminToken || !invitation) throw new Error('Set ADMIN_TOKEN and INVITATION.');

// A request travels in a header when its body is data, and an upload may take long.
const server = createServer({ maxHeaderSize: 2 ** 20, requestTimeout: 0 });
await once(server.listen(Number(flags.port), '127.0.0.1'), 'listening');
const provider = await mountProvider(server, {
  path: '/dwn',
  location: flags.data,
  adminToken,
  tenantLimits: { maxBytes: 100e6 },
});

// The app hears of every request but the provider's.
server.on('request', async (request, response) => {
  const [status, text] = await answer(request).catch((error) =>
    error instanceof ReplicaError && error.status ? [error.status, error.message] : [500, 'It failed.'],
  );
  response.writeHead(status, { 'content-type': 'text/plain; charset=utf-8' }).end(`${text}\n`);
});

async function answer(request) {
  if (request.method !== 'POST' || request.url !== '/join') return [200, `Your data can live at ${provider.url}`];
  let body = '';
  for await (const chunk of request) if ((body += chunk).length > 10_000) return [413, 'That is too long.'];
  const form = new URLSearchParams(body);
  if (form.get('invitation') !== invitation) return [403, 'That is no invitation.'];
  await provider.tenants.add(form.get('did'));
  return [200, `Welcome. Sync with ${provider.url}`];
}

for (const signal of ['SIGINT', 'SIGTERM']) {
  process.once(signal, async () => {
    await provider.close();
    server.close();
  });
}
console.log(`listening on ${new URL(provider.url).origin}, with the inspector at /dwn/admin/inspector`);
