import { orUndefined, ReplicaError } from '../../base/error.js';
import { type Answer, type Dialect, HttpRefusal, Router } from '../../net/http/router.node.js';
import { draining } from '../../wire/server/server.js';
import { ADMIN_ROUTES } from './admin-routes.js';
import type { Exchange, Route, Site } from './exchange.js';
import { INSPECTOR_ROUTES } from '../inspector/routes.js';
import type { ServiceOptions } from '../options.js';
import { answerPost } from './post.js';
import { REGISTRATION_ROUTES } from '../registration/routes.js';

export const ROUTES: readonly Route[] = [
  { method: 'POST', path: '/', answer: answerPost },
  { method: 'GET', path: '/info', answer: ({ site, request }) => ({ body: site.info(site.edge.clientOf(request)) }) },
  { method: 'GET', path: '/health', answer: health },
  ...REGISTRATION_ROUTES,
  ...ADMIN_ROUTES,
  ...INSPECTOR_ROUTES,
];

export const routerFor = (options: ServiceOptions): Router<Exchange, Route> =>
  new Router(ROUTES.filter(({ needs }) => !needs || options[needs]));

export const dialectOf = (site: Site): Dialect<Exchange, Route> => ({
  tokens: site.options,
  about: 'This is a DWN provider: POST JSON-RPC to /, open a WebSocket there, or GET /info.',
  codes: { 401: 'TokenRefused', 404: 'PathUnknown', 405: 'MethodNotAllowed' },
  admit({ request, response, params, query }, { token, isPage }) {
    const exchange = { site, request, response, params, query, did: decodeDid(params.did) };
    if (!token && !isPage) allowOrigin(exchange);
    if (token === 'admin' && site.rpc.isDraining) throw draining();
    return exchange;
  },
  failure(error) {
    if (error instanceof ReplicaError && error.status !== undefined) {
      return { status: error.status, body: { error: error.message, code: error.code } };
    }
    site.onError(error);
    return { status: 500, body: { error: 'The server failed; its log has the cause.', code: 'Internal' } };
  },
});

/** Sets the CORS headers. By default any page may call, since authority comes from signatures and not cookies. */
function allowOrigin({ site: { edge, options }, request, response }: Exchange): void {
  const origin = edge.allowedOrigin(request);
  if (options.corsOrigins) response.setHeader('vary', 'origin');
  if (origin === undefined)
    throw new HttpRefusal(403, 'OriginRefused', 'Pages of this origin may not use this provider.');
  if (origin) response.setHeader('access-control-allow-origin', origin);
  response.setHeader('access-control-expose-headers', 'dwn-response');
}

function decodeDid(encoded = ''): string {
  const did = orUndefined(() => decodeURIComponent(encoded));
  if (did !== undefined) return did;
  throw new HttpRefusal(400, 'TenantInvalid', 'The DID in the path must be percent-encoded.');
}

async function health({ site }: Exchange): Promise<Answer> {
  const cause = await site.trouble();
  return { status: cause ? 503 : 200, body: { ok: !cause, cause } };
}
