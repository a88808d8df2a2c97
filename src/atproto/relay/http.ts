/** The relay's door: routing, tokens, and errors. */
import { type IncomingMessage, type Server, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { WebSocketServer } from 'ws';
import { Tasks } from '../../base/tasks.js';
import { hasToken } from '../../net/token.node.js';
import { wrapWebSocket } from '../../net/socket/websocket.node.js';
import type { Context } from './context.js';
import { type Answer, badRequest, HttpRefusal, type Route } from './exchange.js';
import { ADMIN_ROUTES, requestCrawl } from './procedures.js';
import { QUERIES } from './queries.js';
import type { Subscribers } from './subscribers.js';

const SYNC = '/xrpc/com.atproto.sync.';
const STREAM = `${SYNC}subscribeRepos`;
/** A subscriber has nothing to say. */
const MAX_INCOMING_BYTES = 64 * 1024;

const get = (answer: Route['answer'], token?: Route['token']): Route => ({ method: 'GET', answer, token });

const routes = (): ReadonlyMap<string, Route> =>
  new Map([
    ...Object.entries(QUERIES).map(([name, answer]) => [SYNC + name, get(answer)] as const),
    ...Object.entries(ADMIN_ROUTES),
    [`${SYNC}requestCrawl`, requestCrawl()],
    [STREAM, get(() => Promise.reject(new HttpRefusal(426, 'UpgradeRequired', 'The stream is a WebSocket.')))],
    ['/xrpc/_health', get(({ context }) => context.window.refresh().then(() => ({ body: { status: 'ok' } })))],
    [
      '/metrics',
      get(async ({ context: { metrics } }) => {
        return { headers: { 'content-type': metrics.registry.contentType }, body: await metrics.registry.metrics() };
      }, 'metrics'),
    ],
  ]);

function targetOf({ url = '' }: IncomingMessage): { path: string; query: URLSearchParams } {
  const [path = '', ...query] = url.split('?');
  return { path, query: new URLSearchParams(query.join('?')) };
}

function failure({ log }: Context, error: unknown): Answer {
  if (!(error instanceof HttpRefusal)) {
    log.error({ err: error }, 'a request failed');
    return { status: 500, body: { error: 'InternalServerError', message: 'The relay cannot answer right now.' } };
  }
  const { status, code, message, retryAfterMs } = error;
  const headers = {
    ...(retryAfterMs !== undefined && { 'retry-after': String(Math.ceil(retryAfterMs / 1000)) }),
    ...(status === 401 && { 'www-authenticate': 'Bearer' }),
  };
  return { status, headers, body: { error: code, message } };
}

function send(response: ServerResponse, { status = 200, headers, body = '' }: Answer): void {
  const type = typeof body === 'object' && { 'content-type': 'application/json' };
  response.writeHead(status, { 'access-control-allow-origin': '*', ...type, ...headers });
  response.end(typeof body === 'object' ? JSON.stringify(body) : body);
}

/** Returns a function that waits for the requests that are under way. */
export function mountRelay(http: Server, context: Context, subscribers: Subscribers): () => Promise<unknown> {
  const { adminToken, metricsToken } = context.options;
  const table = routes();
  const upgrades = new WebSocketServer({ noServer: true, clientTracking: false, maxPayload: MAX_INCOMING_BYTES });
  const underWay = new Tasks((error) => context.log.error({ err: error }, 'cannot send an answer'));

  async function answer(request: IncomingMessage): Promise<Answer> {
    const { path, query } = targetOf(request);
    const route = table.get(path);
    if (!route && path.startsWith('/xrpc/'))
      throw new HttpRefusal(501, 'MethodNotImplemented', 'A relay has no such method.');
    if (!route) throw new HttpRefusal(404, 'NotFound', `This is an AT Protocol relay. Its stream is at ${STREAM}.`);
    if (request.method === 'OPTIONS' && !route.token) {
      return {
        status: 204,
        headers: { 'access-control-allow-methods': route.method, 'access-control-allow-headers': '*' },
      };
    }
    if (request.method?.replace('HEAD', 'GET') !== route.method) {
      return {
        ...failure(context, new HttpRefusal(405, 'InvalidRequest', `Use ${route.method}.`)),
        headers: { allow: route.method },
      };
    }
    if (route.token && !hasToken(request, route.token === 'admin' ? [adminToken] : [adminToken, metricsToken])) {
      throw new HttpRefusal(
        401,
        'AuthenticationRequired',
        'This takes a bearer token that the relay was started with.',
      );
    }
    return route.answer({ context, request, query });
  }

  async function upgrade(request: IncomingMessage, stream: Socket, head: Buffer): Promise<void> {
    const { path, query } = targetOf(request);
    const cursor = query.get('cursor');
    if (path !== STREAM) throw new HttpRefusal(404, 'NotFound', `The stream is at ${STREAM}.`);
    if (cursor !== null && !/^\d{1,19}$/.test(cursor)) throw badRequest('The cursor must be a whole number.');
    // The subscriber may come from a process that has heard of more than this one.
    if (context.cluster.isShared) await context.window.refresh();
    if (subscribers.isFull || !http.listening) {
      throw new HttpRefusal(503, 'TooManySubscribers', 'The relay takes no more subscribers right now.', 10_000);
    }
    upgrades.handleUpgrade(request, stream, head, (ws) =>
      subscribers.add(wrapWebSocket(ws), cursor === null ? undefined : Number(cursor)),
    );
  }

  http.on('request', (request, response) => {
    const answering = answer(request).catch((error: unknown) => failure(context, error));
    underWay.add(answering.then((result) => send(response, result)));
  });
  http.on('upgrade', (request, stream: Socket, head) => {
    stream.on('error', () => undefined);
    underWay.add(
      upgrade(request, stream, head).catch((error: unknown) => {
        const response = new ServerResponse(request).on('finish', () => stream.destroySoon());
        response.shouldKeepAlive = false;
        response.assignSocket(stream);
        send(response, failure(context, error));
      }),
    );
  });
  return () => underWay.present();
}
