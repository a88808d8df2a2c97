/** A signed request is remembered for as long as it is fresh, however many there are, and by all processes of a store. */
import { toBase64Url } from '../base/bytes.js';
import { sha256 } from '../crypto/hash.js';
import { parseMessage } from '../message/parse.js';
import { millisOf } from '../message/timestamp.js';
import { isOperation, type Request } from '../message/types.js';
import type { Services, Tenant } from '../replica/tenant.js';
import { unauthorized } from '../rules/refusal.js';
import { refuse, type Reply } from './dwn/reply.js';
import { checkFresh, FRESHNESS_MS } from './freshness.js';

const KEY_CHARS = 22;
/** Another process on the store may have a clock this far behind, and so still find the request fresh. */
const CLOCK_SLACK_MS = 30_000;

/** For a request that is authentic and allowed, so that strangers can add nothing to remember. */
export function isFirstUse(
  { cluster }: Services,
  { json, signer, descriptor }: Request,
  tenant = '',
): Promise<boolean> {
  // By what was signed: an ECDSA signature can be changed, and stay valid.
  const key = toBase64Url(sha256(`${tenant} ${signer} ${json.authorization?.signature.payload}`)).slice(0, KEY_CHARS);
  return cluster.once(key, millisOf(descriptor.messageTimestamp) + FRESHNESS_MS + CLOCK_SLACK_MS);
}

export async function refuseReplay({ isFirst }: { isFirst: () => Promise<boolean> }): Promise<void> {
  if (!(await isFirst())) refuse(unauthorized('CallReplayed', 'This call has been made before; sign a new one.'));
}

/** Withholds the answer to a signed read that is stale or was answered before. Reads change nothing, so this comes last. */
export async function readOnce<T extends { reply: Reply }>(tenant: Tenant, message: unknown, answer: T): Promise<T> {
  if ([400, 401].includes(answer.reply.status.code)) return answer;
  const request = parseMessage(message);
  if (isOperation(request) || request.signer === undefined) return answer;
  const stale = checkFresh(request, tenant.services.clock.now());
  if (stale) refuse(stale);
  await refuseReplay({ isFirst: () => isFirstUse(tenant.services, request, tenant.did) });
  return answer;
}
