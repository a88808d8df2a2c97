/** What a route gets and gives. Errors have XRPC's form: a status, and JSON with `error` and `message`. */
import type { IncomingMessage } from 'node:http';
import { ReplicaError } from '../../base/error.js';
import { type JsonObject, parseObject } from '../../base/json.js';
import { readBody } from '../../net/http/body.js';
import { isDid } from '../repo/syntax.js';
import type { Context } from './context.js';

const MAX_BODY_BYTES = 16 * 1024;

export interface Exchange {
  readonly context: Context;
  readonly request: IncomingMessage;
  readonly query: URLSearchParams;
}

export interface Answer {
  readonly status?: number;
  readonly headers?: Readonly<Record<string, string>>;
  /** An object is sent as JSON. */
  readonly body?: object | string;
}

export interface Route {
  readonly method: 'GET' | 'POST';
  /** The admin token also opens the metrics. */
  readonly token?: 'admin' | 'metrics';
  readonly answer: (exchange: Exchange) => Promise<Answer>;
}

export class HttpRefusal extends ReplicaError {
  constructor(status: number, error: string, message: string, retryAfterMs?: number) {
    super(error, message, { status, retryAfterMs });
  }
}

export const badRequest = (message: string): HttpRefusal => new HttpRefusal(400, 'InvalidRequest', message);

export function didIn(value: unknown): string {
  if (isDid(value)) return value;
  throw badRequest('The did must be a DID.');
}

export async function jsonBody(request: IncomingMessage): Promise<JsonObject> {
  const reading = readBody(request.iterator({ destroyOnReturn: false }), MAX_BODY_BYTES);
  const body = await reading.then(parseObject, () => undefined);
  if (body) return body;
  throw badRequest(`The body must be a JSON object of at most ${MAX_BODY_BYTES} bytes.`);
}
