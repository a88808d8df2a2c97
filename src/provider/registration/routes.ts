import { required } from '../../base/error.js';
import { draining } from '../../wire/server/server.js';
import { type Answer, jsonBodyOf } from '../../net/http/router.node.js';
import type { Exchange, Route } from '../http/exchange.js';
import { malformedRegistration, type Registrar } from './registrar.js';

const MAX_BODY_BYTES = 2 ** 14;

export const REGISTRATION_ROUTES: readonly Route[] = [
  route('GET', '/terms-of-service', ({ terms }) => ({
    headers: { 'content-type': 'text/plain; charset=utf-8' },
    body: terms,
  })),
  route('GET', '/proof-of-work', (registrar) => ({ body: registrar.challenge() })),
  route('POST', '', register),
];

function route(
  method: string,
  suffix: string,
  act: (registrar: Registrar, exchange: Exchange) => Answer | Promise<Answer>,
): Route {
  const answer: Route['answer'] = (exchange) => act(required(exchange.site.registrar, 'the registrar'), exchange);
  return { method, path: `/registration${suffix}`, needs: 'registration', answer };
}

async function register(registrar: Registrar, { site, request }: Exchange): Promise<Answer> {
  if (site.rpc.isDraining) throw draining();
  const body = await jsonBodyOf(request, MAX_BODY_BYTES).catch((cause: unknown) =>
    Promise.reject(malformedRegistration(cause)),
  );
  await registrar.register(body);
  return { body: { success: true } };
}
