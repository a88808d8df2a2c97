/** Answers a peer's two calls. Neither reveals anything of a tenant that has not delegated to the caller. */
import * as is from '../../base/shape.js';
import { syncGrantsOf } from '../../link/delegations.js';
import { parseToken } from '../../message/token.js';
import { Cursors } from '../../wire/server/cursors.js';
import { OK } from '../../wire/dwn/reply.js';
import { malformedCall, parseField } from '../../wire/protocol/protocol.js';
import type { OtherMethod } from '../../wire/server/server.js';
import { openCall, type OpenedCall } from '../../wire/server/open-call.js';
import { refuseReplay } from '../../wire/server/replay.js';
import type { Visitor } from '../../wire/server/visitor.js';
import type { PartContext } from '../part.js';
import { digestOfTenants, type Mark, MAX_MARKS, PeerMethod } from './calls.js';
import { isQuietSince } from './review.js';
import type { WakeLog } from './wake-log.js';
import { delegatedTo } from './plan.js';

export function peerMethods(context: PartContext, wakeLog: WakeLog): Record<string, OtherMethod> {
  const open = async (visitor: Visitor, method: string, message: unknown): Promise<OpenedCall> => {
    const opened = await openCall(context.host.services, visitor, method, message);
    await refuseReplay(opened);
    return opened;
  };
  return {
    async [PeerMethod.wakes]({ message, cursor }, { visitor, signal }) {
      const { caller, endpoint } = await open(visitor, PeerMethod.wakes, message);
      if (cursor !== undefined && typeof cursor !== 'string') throw malformedCall('A "cursor" must be text.');
      return { status: OK, ...(await wakeLog.next(caller, endpoint, cursor, signal)) };
    },

    async [PeerMethod.unchanged](params, { visitor }) {
      const { caller, call } = await open(visitor, PeerMethod.unchanged, params.message);
      const marks = parseMarks(params.marks);
      if (call.digest !== digestOfTenants(marks)) throw malformedCall('The call was signed for other tenants.');
      const unchanged: number[] = [];
      for (const [at, mark] of marks.entries()) if (await isUnchanged(context, caller, mark)) unchanged.push(at);
      return { status: OK, unchanged };
    },
  };
}

const marksShape = is.list(is.object({ tenant: is.text }, { protocol: is.text, token: is.anything }), 0, MAX_MARKS);

const parseMarks = (value: unknown): Mark[] =>
  parseField(marksShape, value, 'marks').map((mark) => ({ ...mark, token: parseToken(mark.token) }));

async function isUnchanged({ host, clock, tenants }: PartContext, caller: string, mark: Mark): Promise<boolean> {
  if (!(await tenants.hosts(mark.tenant))) return false;
  const tenant = await host.tenant(mark.tenant);
  const extents = delegatedTo(caller, await syncGrantsOf(tenant), clock.now());
  const seesAll = extents.includes(undefined);
  if (!seesAll && !extents.includes(mark.protocol)) return false;
  return isQuietSince(tenant, new Cursors(tenant, !seesAll).resume(mark.token), mark.protocol);
}
