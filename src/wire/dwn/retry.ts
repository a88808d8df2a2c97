import { isObject } from '../../base/json.js';
import { STALE_REQUEST } from '../protocol/freshness.js';
import { errorFrame, RpcCode, type RpcRequest } from '../protocol/json-rpc.js';
import { REPLAYED } from '../server/replay.js';
import type { Reply } from './reply.js';

/**
 * The Web5 agent counts a message as pulled whatever the reply to its `MessagesRead`, and tries again only after a
 * JSON-RPC error. So a refusal that will pass is sent as an error, with the reply as its data.
 */
export function retryError({ id, params }: RpcRequest, response: string): { status: number; text: string } | undefined {
  const descriptor = isObject(params.message) && params.message.descriptor;
  if (!isObject(descriptor) || descriptor.interface !== 'Messages' || descriptor.method !== 'Read') return undefined;
  const reply = (JSON.parse(response) as { result?: { reply: Reply } }).result?.reply;
  if (!reply) return undefined;
  const { code, detail, errorCode } = reply.status;
  if (code !== 429 && code < 500 && errorCode !== STALE_REQUEST && errorCode !== REPLAYED) return undefined;
  return { status: code, text: errorFrame(id, RpcCode.internalError, detail, reply) };
}
