/** Routes each `replica.*` call to the function that answers it. */
import type { ByteStream } from '../../base/bytes.js';
import type { SyncScope } from '../../rules/scope.js';
import type { Caller } from './caller.js';
import { OK } from '../dwn/reply.js';
import type { RpcRequest } from '../protocol/json-rpc.js';
import { closure, diff, download, fetch, roots } from './methods.js';
import type { Policy, Source } from './policy.js';
import { Method } from '../protocol/protocol.js';
import { push } from './push.js';
import { upload } from './upload.js';

export interface Answered {
  /** As JSON. */
  readonly reply: string;
  /** The reply's status, where it may be other than 200. */
  readonly status?: number;
  readonly data?: ByteStream;
}

interface CallContext {
  readonly body: ByteStream | undefined;
  readonly source: Source;
  readonly policy: Policy;
  readonly covers: () => Promise<readonly SyncScope[] | undefined>;
}

export async function answerCall(
  caller: Caller,
  { method, params }: RpcRequest,
  context: CallContext,
): Promise<Answered> {
  const { body, source, policy, covers } = context;
  switch (method) {
    case Method.roots:
      return { reply: await roots(caller, params, await covers()) };
    case Method.diff:
      return { reply: await diff(caller, params) };
    case Method.fetch:
      return { reply: await fetch(caller, params) };
    case Method.closure:
      return { reply: await closure(caller, params) };
    case Method.push:
      return { reply: await push(caller, params, source.earlierPushes, policy.admitPush(caller, source)) };
    case Method.download:
      return { reply: JSON.stringify({ status: OK }), data: await download(caller, params) };
    default:
      return { reply: await policy.upload(caller, params.messageCid, () => upload(caller, params, body)) };
  }
}
