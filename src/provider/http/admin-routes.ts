/** The admin routes. They name tenants, and so need the token. */
import type { IncomingMessage } from 'node:http';
import { pipeline } from 'node:stream/promises';
import { ReplicaError } from '../../base/error.js';
import { type Answer, jsonBodyOf } from '../../net/http/router.node.js';
import type { Exchange, Route } from './exchange.js';
import type { LimitChanges, TenantAdmin } from '../tenants/admin.js';

const MAX_BODY_BYTES = 2 ** 16;

export const ADMIN_ROUTES: readonly Route[] = [
  { method: 'GET', path: '/metrics', token: 'metrics', answer: metrics },
  { method: 'GET', path: '/admin/tenants', token: 'admin', answer: list },
  onTenant('GET', '', (admin, did) => admin.show(did)),
  onTenant('PUT', '', async (admin, did, { request }) => admin.add(did, await limitsIn(request))),
  onTenant('PUT', '/limits', async (admin, did, { request }) => admin.limit(did, await limitsIn(request))),
  onTenant('POST', '/suspend', (admin, did) => admin.suspend(did)),
  onTenant('DELETE', '', (admin, did, { query }) => admin.remove(did, { erase: query.get('erase') === 'true' })),
];

export function onTenant(
  method: string,
  suffix: string,
  act: (admin: TenantAdmin, did: string, exchange: Exchange) => Promise<object>,
): Route {
  const answer = async (exchange: Exchange): Promise<Answer> => ({
    body: await act(exchange.site.admin, exchange.did, exchange),
  });
  return { method, path: `/admin/tenants/:did${suffix}`, token: 'admin', answer };
}

async function limitsIn(request: IncomingMessage): Promise<LimitChanges> {
  try {
    return (await jsonBodyOf(request, MAX_BODY_BYTES)) as LimitChanges;
  } catch (cause) {
    throw new ReplicaError('LimitInvalid', 'The body must be a small JSON object of limits.', { status: 400, cause });
  }
}

async function metrics({ site }: Exchange): Promise<Answer> {
  const { registry } = site.metrics;
  return { headers: { 'content-type': registry.contentType }, body: await registry.metrics() };
}

/** Streams the list of tenants, which may be a million. A failure cuts the response, leaving its JSON unfinished. */
async function list({ site, response }: Exchange): Promise<void> {
  async function* json(): AsyncGenerator<string> {
    let separator = '';
    yield '{"tenants":[';
    for await (const entry of site.admin.list()) {
      yield separator + JSON.stringify(entry);
      separator = ',';
    }
    yield ']}';
  }
  await pipeline(json, response.writeHead(200, { 'content-type': 'application/json' })).catch((error: unknown) => {
    if (error instanceof ReplicaError) throw error;
  });
}
