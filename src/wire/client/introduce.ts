/** The requests to a provider that come before a link: its `/info`, and the tenant's grants. */
import { streamOf } from '../../base/bytes.js';
import type { Clock } from '../../base/clock.js';
import { ReplicaError } from '../../base/error.js';
import { isObject, type JsonObject, parseObject } from '../../base/json.js';
import { didOf, methodOf } from '../../identity/did.js';
import type { Signer } from '../../identity/types.js';
import { buildRequest } from '../../message/build.js';
import type { PaginationCursor } from '../../message/json.js';
import { PERMISSIONS_PROTOCOL } from '../../message/permissions.js';
import { timestampOf } from '../../message/timestamp.js';
import { readBody } from '../../net/http/body.js';
import { showUrl } from '../../net/failures.js';
import type { Network } from '../../net/port.js';
import { retryAfterMsOf } from '../../net/retry.js';
import type { Incoming, StoredMessage } from '../../replica/index.js';
import type { HttpChannel } from './http-channel.js';
import { withRaw } from '../protocol/json-rpc.js';
import { PROCESS_MESSAGE } from '../protocol/protocol.js';
import { RemoteClock } from './remote-clock.js';
import { errorIn } from './replies.js';
import { RULES_VERSION, upgradeNeeded } from '../protocol/version.js';

const MAX_INFO_BYTES = 256 * 2 ** 10;
const PAGE_GRANTS = 500;
const MAX_GRANT_PAGES = 200;

/** The DID in the provider's `/info`. `undefined` where it answers, but names none. */
export async function providerDidAt(
  network: Network,
  endpoint: string,
  signal: AbortSignal,
): Promise<string | undefined> {
  const did = (await infoAt(network, endpoint, signal))?.did;
  return typeof did === 'string' && methodOf(did) ? did : undefined;
}

/** `undefined` where the server answers, but has no `/info`. Throws for a provider of ours with other rules. */
export async function infoAt(network: Network, endpoint: string, signal: AbortSignal): Promise<JsonObject | undefined> {
  const url = new URL(endpoint);
  url.pathname = `${url.pathname.replace(/\/$/, '')}/info`;
  const response = await network.request(url.href, { signal });
  const { status, body } = response;
  const info = parseObject(await readBody(body, MAX_INFO_BYTES));
  if (status >= 500 || status === 429) {
    const retryAfterMs = retryAfterMsOf(response.header('retry-after'), response.header('date'));
    const cause = `${showUrl(url)} answered HTTP ${status}.`;
    throw new ReplicaError('RemoteUnavailable', cause, { transient: true, retryAfterMs });
  }
  if (status !== 200) return undefined;
  if (isObject(info?.replica) && info.replica.version !== RULES_VERSION) {
    throw upgradeNeeded(info.replica.version, { theirs: showUrl(endpoint), ours: 'this end' });
  }
  return info;
}

/** Submits grants or revocations to a provider, in this order. One that it has already is no error. */
export async function handOver(http: HttpChannel, tenant: string, records: readonly StoredMessage[]): Promise<void> {
  for (const { text, bytes } of records) {
    const params = withRaw({ target: tenant }, 'message', text);
    const { reply } = await http.transfer(PROCESS_MESSAGE, params, bytes && streamOf(bytes));
    const { code } = (reply.status ?? {}) as { code?: unknown };
    const error = code === 202 || code === 409 ? undefined : errorIn(reply);
    if (error) throw error;
  }
}

/** The tenant's grants and revocations that a provider holds, a page at a time. `signer` is the tenant. */
export async function* grantsAt(http: HttpChannel, signer: Signer, clock: Clock): AsyncGenerator<Incoming[]> {
  const target = didOf(signer.keyId);
  const filter = { protocol: PERMISSIONS_PROTOCOL, author: target };
  const theirClock = new RemoteClock(clock);
  const signing = { signer, tenant: target, header: { endpoint: http.url } };
  for (let cursor: PaginationCursor | undefined, pages = 0; pages < MAX_GRANT_PAGES; pages++) {
    const fields = { filter, pagination: { limit: PAGE_GRANTS, cursor } };
    const reply = await theirClock.ask(async () => {
      const timestamp = timestampOf(theirClock.now());
      const message = await buildRequest('RecordsQuery', fields, { ...signing, timestamp });
      return (await http.transfer(PROCESS_MESSAGE, JSON.stringify({ target, message }))).reply;
    });
    const entries = Array.isArray(reply.entries) ? reply.entries.slice(0, PAGE_GRANTS).filter(isObject) : [];
    yield entries.flatMap(({ initialWrite, encodedData, ...write }) => [
      ...(initialWrite ? [{ message: initialWrite }] : []),
      { message: write, data: typeof encodedData === 'string' ? encodedData : undefined },
    ]);
    if (!isObject(reply.cursor)) return;
    cursor = reply.cursor as unknown as PaginationCursor;
  }
}
