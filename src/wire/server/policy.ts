import type { Tenant } from '../../replica/tenant.js';
import type { Caller } from './caller.js';
import type { Reply } from '../dwn/reply.js';
import type { RpcRequest } from '../protocol/json-rpc.js';
import type { Intake } from './push.js';

/** Where a request came from. */
export interface Source {
  readonly address: string;
  /** Resolves once the connection's earlier pushes for this tenant are done. */
  readonly turn: Promise<unknown>;
}

/** How a server that has many tenants shares itself among them. To refuse, each of these throws. */
export interface Policy {
  /** Decides when a request runs. */
  schedule<T>(tenant: Tenant, request: RpcRequest, source: Source, run: () => Promise<T>): Promise<T>;
  /** Around a plain DWN message, of which nothing has been checked yet. */
  plain<T extends { reply: Reply }>(
    tenant: Tenant,
    message: unknown,
    address: string,
    run: () => Promise<T>,
  ): Promise<T>;
  /** Before one of our calls, once its caller is known to be allowed. `checkNew` throws if it is a replay. */
  admit(caller: Caller, checkNew: () => Promise<void>): Promise<void>;
  upload<T>(caller: Caller, messageCid: unknown, run: () => Promise<T>): Promise<T>;
  intake(caller: Caller, source: Source): Intake;
}

export const NO_POLICY: Policy = {
  schedule: (_tenant, _request, _source, run) => run(),
  plain: (_tenant, _message, _address, run) => run(),
  admit: (_caller, checkNew) => checkNew(),
  upload: (_caller, _messageCid, run) => run(),
  intake: () => (entries, commit) => commit(entries),
};
