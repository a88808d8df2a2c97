/** JSON-RPC 2.0, as far as both ends need it. */
import { orUndefined } from '../../base/error.js';
import { isObject, type JsonObject } from '../../base/json.js';

export type RpcId = string | number | null;

export interface RpcRequest {
  /** Absent in a notification, which gets no response. */
  readonly id: RpcId | undefined;
  readonly method: string;
  readonly params: JsonObject;
  readonly subscriptionId: string | number | undefined;
}

export const RpcCode = {
  parseError: -32700,
  invalidRequest: -32600,
  methodNotFound: -32601,
  invalidParams: -32602,
  internalError: -32603,
  badRequest: -50400,
  unauthorized: -50401,
  forbidden: -50403,
  conflict: -50409,
} as const;

export class RpcError extends Error {
  constructor(
    readonly code: number,
    message: string,
    readonly id: RpcId = null,
  ) {
    super(message);
  }
}

const MAX_ID_CHARS = 256;

function isId(value: unknown): value is string | number {
  return typeof value === 'number' || (typeof value === 'string' && value.length <= MAX_ID_CHARS);
}

export function parseRequest(text: string): RpcRequest {
  const value = orUndefined((): unknown => JSON.parse(text));
  if (value === undefined) throw new RpcError(RpcCode.parseError, 'The request is not JSON.');
  if (!isObject(value)) throw new RpcError(RpcCode.invalidRequest, 'A request must be one JSON object.');
  const { id, method, params = {}, subscription } = value;
  if (id !== undefined && id !== null && !isId(id)) {
    throw new RpcError(RpcCode.invalidRequest, `An id must be a number, or text of up to ${MAX_ID_CHARS} characters.`);
  }
  if (typeof method !== 'string') throw new RpcError(RpcCode.invalidRequest, 'The request has no method.', id);
  if (!isObject(params)) throw new RpcError(RpcCode.invalidParams, 'The params must be an object.', id);
  const subscriptionId = isObject(subscription) && isId(subscription.id) ? subscription.id : undefined;
  return { id, method, params, subscriptionId };
}

/** `result` is JSON already: stored messages go out as they are, without being parsed. */
export const resultFrame = (id: RpcId | undefined, result: string): string =>
  `{"jsonrpc":"2.0","id":${JSON.stringify(id ?? null)},"result":${result}}`;

export const errorFrame = (id: RpcId | undefined, code: number, message: string, data?: unknown): string =>
  JSON.stringify({ jsonrpc: '2.0', id: id ?? null, error: { code, message, data } });

/** Adds a field whose value is JSON already to an object that has others. */
export function withRaw(fields: object, name: string, json: string): string {
  return `${JSON.stringify(fields).slice(0, -1)},${JSON.stringify(name)}:${json}}`;
}

/** HTTP headers carry bytes, not text, so JSON in one is kept to ASCII. */
export function asciiJson(json: string): string {
  return json.replace(/[\u007f-\uffff]/g, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`);
}
