import { ReplicaError, required } from '../../base/error.js';
import { draining } from '../../wire/server/server.js';
import { type Exchange, jsonBodyOf, type Route, sendJson } from '../http/exchange.js';
import { malformedRegistration, type Registrar } from './registrar.js';

const MAX_BODY_BYTES = 2 ** 14;

export const REGISTRATION_ROUTES: readonly Route[] = [
  route('GET', '/terms-of-service', ({ terms }, { response }) => {
    response.writeHead(200, { 'content-type': 'text/plain; charset=utf-8' }).end(terms);
  }),
  route('GET', '/proof-of-work', (registrar, { response }) => sendJson(response, 200, registrar.challenge())),
  route('POST', '', register),
];

function route(method: string, suffix: string, act: (registrar: Registrar, exchange: Exchange) => unknown): Route {
  const answer = async (exchange: Exchange): Promise<void> =>
    void (await act(required(exchange.site.registrar, 'the registrar'), exchange));
  return { method, path: `/registration${suffix}`, needs: 'registration', answer };
}

async function register(registrar: Registrar, { site, request, response }: Exchange): Promise<void> {
  if (site.rpc.isDraining) throw draining();
  const body = await jsonBodyOf(request, MAX_BODY_BYTES).catch((cause: unknown) =>
    Promise.reject(malformedRegistration(cause)),
  );
  try {
    await registrar.register(body);
  } catch (error) {
    const waitMs = error instanceof ReplicaError && error.retryAfterMs;
    if (waitMs) response.setHeader('retry-after', Math.ceil(waitMs / 1000));
    throw error;
  }
  sendJson(response, 200, { success: true });
}
