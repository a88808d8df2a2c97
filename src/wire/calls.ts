/** Which function answers each of our calls. */
import type { ByteStream } from '../base/bytes.js';
import type { SyncScope } from '../rules/scope.js';
import type { Caller } from './caller.js';
import { OK } from './dwn/reply.js';
import type { RpcRequest } from './json-rpc.js';
import { closure, diff, download, fetch, roots } from './methods.js';
import { Method } from './protocol.js';
import { type Intake, push } from './push.js';
import { upload } from './upload.js';

export interface Answered {
  /** As JSON. */
  readonly reply: string;
  /** The reply's status, where it may be other than 200. */
  readonly status?: number;
  readonly data?: ByteStream;
}

interface Beside {
  readonly body: ByteStream | undefined;
  readonly turn: Promise<unknown>;
  readonly intake: Intake;
  readonly covers: () => Promise<readonly SyncScope[] | undefined> | undefined;
}

export async function answerCall(caller: Caller, { method, params }: RpcRequest, beside: Beside): Promise<Answered> {
  switch (method) {
    case Method.roots:
      return { reply: await roots(caller, params, await beside.covers()) };
    case Method.diff:
      return { reply: await diff(caller, params) };
    case Method.fetch:
      return { reply: await fetch(caller, params) };
    case Method.closure:
      return { reply: await closure(caller, params) };
    case Method.push:
      return { reply: await push(caller, params, beside.turn, beside.intake) };
    case Method.download:
      return { reply: JSON.stringify({ status: OK }), data: await download(caller, params) };
    default:
      return { reply: await upload(caller, params, beside.body) };
  }
}
