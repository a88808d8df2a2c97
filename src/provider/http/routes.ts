import type { IncomingMessage, ServerResponse } from 'node:http';
import { ReplicaError } from '../../base/error.js';
import { hasToken } from '../../net/token.node.js';
import { draining } from '../../wire/server/server.js';
import { ADMIN_ROUTES } from './admin-routes.js';
import { type Exchange, type Route, sendJson, type Site } from './exchange.js';
import { INSPECTOR_ROUTES } from '../inspector/routes.js';
import type { ServiceOptions } from '../options.js';
import { answerPost } from './post.js';
import { REGISTRATION_ROUTES } from '../registration/routes.js';

export const ROUTES: readonly Route[] = [
  { method: 'POST', path: '/', answer: answerPost },
  { method: 'GET', path: '/info', answer: ({ site, response, client }) => sendJson(response, 200, site.info(client)) },
  { method: 'GET', path: '/health', answer: health },
  ...REGISTRATION_ROUTES,
  ...ADMIN_ROUTES,
  ...INSPECTOR_ROUTES,
];

const PREFLIGHT_CACHE_S = 86_400;
const TENANT_PATH = /^(\/admin\/tenants\/)([^/]+)/;

export function routesAt(path: string, options: ServiceOptions): Route[] {
  const pattern = path.replace(TENANT_PATH, '$1:did');
  return ROUTES.filter(({ path, needs }) => path === pattern && (!needs || options[needs]));
}

/** `path` is the request's, within the provider. */
export async function route(
  site: Site,
  path: string,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  try {
    response.setHeader('x-content-type-options', 'nosniff').setHeader('cache-control', 'no-store');
    const routes = routesAt(path, site.options);
    if (routes.length === 0) throw refusal(404, 'PathUnknown', 'There is no such path.');
    const token = routes[0]?.token;
    if (token) checkToken(site, token, request, response);
    else if (!routes[0]?.isPage) allowOrigin(site, request, response);
    if (token === 'admin' && site.rpc.isDraining) throw draining();
    if (request.method === 'OPTIONS' && !token) return preflight(response);

    const found = routes.find(({ method }) => method === (request.method === 'HEAD' ? 'GET' : request.method));
    if (!found) {
      const allowed = routes.map(({ method }) => (method === 'GET' ? 'GET, HEAD' : method));
      response.setHeader('allow', [...allowed, ...(token ? [] : ['OPTIONS'])].join(', '));
      const hint = 'This is a DWN provider: POST JSON-RPC to /, open a WebSocket there, or GET /info.';
      throw refusal(405, 'MethodNotAllowed', token ? `This path takes ${allowed.join(', ')}.` : hint);
    }
    const query = new URLSearchParams(request.url?.split('?')[1]);
    await found.answer({ site, request, response, client: site.edge.clientOf(request), did: didIn(path), query });
  } catch (error) {
    const isRefusal = error instanceof ReplicaError && error.status !== undefined;
    if (!isRefusal) site.onError(error);
    const {
      status = 500,
      code,
      message,
    } = isRefusal ? error : refusal(500, 'Internal', 'The server failed; its log has the cause.');
    if (response.headersSent) response.destroy();
    else sendJson(response, status, { error: message, code });
  }
}

const refusal = (status: number, code: string, why: string): ReplicaError => new ReplicaError(code, why, { status });

function checkToken(
  { options }: Site,
  token: Route['token'],
  request: IncomingMessage,
  response: ServerResponse,
): void {
  if (hasToken(request, [options.adminToken, token === 'metrics' ? options.metricsToken : undefined])) return;
  response.setHeader('www-authenticate', 'Bearer');
  throw refusal(401, 'TokenRefused', `This takes the ${token} token that the provider was started with.`);
}

/** Authority comes from signatures, never from cookies or the origin, so by default any page may call. */
function allowOrigin({ edge, options }: Site, request: IncomingMessage, response: ServerResponse): void {
  const origin = edge.allowedOrigin(request);
  if (options.corsOrigins) response.setHeader('vary', 'origin');
  if (origin === undefined) throw refusal(403, 'OriginRefused', 'Pages of this origin may not use this provider.');
  if (origin) response.setHeader('access-control-allow-origin', origin);
  response.setHeader('access-control-expose-headers', 'dwn-response');
}

function preflight(response: ServerResponse): void {
  response.writeHead(204, {
    'access-control-allow-methods': 'GET, POST',
    'access-control-allow-headers': 'dwn-request, content-type, *',
    'access-control-max-age': String(PREFLIGHT_CACHE_S),
  });
  response.end();
}

function didIn(path: string): string {
  try {
    return decodeURIComponent(TENANT_PATH.exec(path)?.[2] ?? '');
  } catch {
    throw refusal(400, 'TenantInvalid', 'The DID in the path must be percent-encoded.');
  }
}

async function health({ site, response }: Exchange): Promise<void> {
  const cause = await site.trouble();
  sendJson(response, cause ? 503 : 200, { ok: !cause, cause });
}
