import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Server } from '../wire/server.js';
import { answerPost } from './post.js';

export interface Site {
  readonly rpc: Server;
  readonly info: object;
  readonly onError: (error: unknown) => void;
}

const PREFLIGHT_CACHE_S = 86_400;

export async function route(site: Site, request: IncomingMessage, response: ServerResponse): Promise<void> {
  const { method, url = '/' } = request;
  const [path] = url.split('?', 1);
  const send = (status: number, value: object): void =>
    void response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(value));

  // Any page may call: authority comes from signatures, never from cookies or the origin.
  response.setHeader('access-control-allow-origin', '*');
  response.setHeader('access-control-expose-headers', 'dwn-response');
  response.setHeader('x-content-type-options', 'nosniff');
  if (method === 'OPTIONS') {
    response.writeHead(204, {
      'access-control-allow-methods': 'GET, POST',
      'access-control-allow-headers': 'dwn-request, content-type, *',
      'access-control-max-age': String(PREFLIGHT_CACHE_S),
    });
    return void response.end();
  }

  if (path !== '/' && path !== '/info' && path !== '/health') return send(404, { error: 'There is no such path.' });
  if (path === '/' && method === 'POST') return answerPost(site, request, response);
  if (path !== '/' && (method === 'GET' || method === 'HEAD')) {
    return send(200, path === '/info' ? site.info : { ok: true });
  }
  response.setHeader('allow', path === '/' ? 'POST, OPTIONS' : 'GET, HEAD, OPTIONS');
  send(405, { error: 'This is a DWN provider: POST JSON-RPC to /, open a WebSocket there, or GET /info.' });
}
