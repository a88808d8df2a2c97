import type { Tenant } from '../../replica/index.js';
import type { Caller } from './caller.js';
import type { Reply } from '../dwn/reply.js';
import type { RpcRequest } from '../protocol/json-rpc.js';
import type { PushAdmission } from './push.js';

/** Where a request came from. */
export interface Source {
  readonly address: string;
  /** Resolves once the connection's earlier pushes for this tenant are done. */
  readonly earlierPushes: Promise<unknown>;
}

/**
 * The hooks by which a server with many tenants applies rates, quotas and fair scheduling. Each refuses by throwing.
 */
export interface Policy {
  /** Decides when a request runs. */
  schedule<T>(tenant: Tenant, request: RpcRequest, source: Source, run: () => Promise<T>): Promise<T>;
  /** Wraps the processing of a plain DWN message, which has not been checked yet. */
  plain<T extends { reply: Reply }>(
    tenant: Tenant,
    message: unknown,
    address: string,
    run: () => Promise<T>,
  ): Promise<T>;
  /** Before one of our calls, once its caller is known to be allowed. `checkNew` throws if it is a replay. */
  admit(caller: Caller, checkNew: () => Promise<void>): Promise<void>;
  upload<T>(caller: Caller, messageCid: unknown, run: () => Promise<T>): Promise<T>;
  admitPush(caller: Caller, source: Source): PushAdmission;
}

export const NO_POLICY: Policy = {
  schedule: (_tenant, _request, _source, run) => run(),
  plain: (_tenant, _message, _address, run) => run(),
  admit: (_caller, checkNew) => checkNew(),
  upload: (_caller, _messageCid, run) => run(),
  admitPush: () => (entries, commit) => commit(entries),
};
