/** Implements `DwnHost` with signed DWN messages, over anything that processes them as the reference does. */
import type { ByteStream } from '../base/bytes.js';
import { isObject, type JsonObject } from '../base/json.js';
import { buildRequest } from '../message/build.js';
import type { PaginationCursor } from '../message/json.js';
import { timestampOf } from '../message/timestamp.js';
import { peerBroke } from '../wire/client/channel.js';
import type { Credentials } from '../wire/client/remote.js';
import { errorIn } from '../wire/client/replies.js';
import { type DwnHost, errorFor, type HostStatus } from './port.js';

export interface Answer {
  readonly reply: JsonObject;
  readonly data?: ByteStream;
}

export interface Processor {
  /** Its URL, unless it is in this process. Requests are signed for it, so that they cannot be replayed elsewhere. */
  readonly endpoint?: string;
  process(message: object, data?: ByteStream): Promise<Answer>;
  /** Resolves to the reply. With 200, `changed` is called until the signal aborts. */
  subscribe?(message: object, changed: () => void, signal: AbortSignal): Promise<JsonObject>;
}

export type Asker = Pick<Credentials, 'tenant' | 'signer' | 'grantIds' | 'clock'>;

type RequestType = 'MessagesQuery' | 'MessagesRead' | 'MessagesSubscribe';

export function hostOver(processor: Processor, { signer, tenant, clock, grantIds = [] }: Asker): DwnHost {
  const header = { endpoint: processor.endpoint };
  const working = new Map<RequestType, string | undefined>();

  /** Sends a request under each grant until one works. The reference takes one grant, and an id hides its method. */
  async function ask(
    type: RequestType,
    fields: object,
    send: (message: object) => Promise<Answer> = (message) => processor.process(message),
  ): Promise<Answer & { status: HostStatus }> {
    const [first, ...others] = new Set([working.get(type) ?? grantIds[0], ...grantIds]);
    const under = async (grantId: string | undefined): Promise<Answer & { status: HostStatus }> => {
      const signing = { signer, tenant, header, grantId, timestamp: timestampOf(clock.now()) };
      const answer = await send(await buildRequest(type, fields as never, signing));
      const status = statusIn(answer.reply);
      if (status.code === 200) working.set(type, grantId);
      return { ...answer, status };
    };
    let answer = await under(first);
    for (const grantId of others) {
      if (answer.status.code !== 401) break;
      const next = await under(grantId);
      // That a grant is for another method explains less than any other refusal.
      if (!/MethodMismatch/.test(String(next.status.detail))) answer = next;
    }
    return answer;
  }

  const filtersFor = (protocol: string | undefined): object[] => (protocol === undefined ? [] : [{ protocol }]);

  return {
    async list({ protocol, cursor }) {
      const fields = { filters: filtersFor(protocol), cursor: cursor as PaginationCursor | undefined };
      const { status, reply } = await ask('MessagesQuery', fields);
      if (status.code !== 200) throw errorFor(status);
      if (!Array.isArray(reply.entries)) throw peerBroke('it answered a MessagesQuery without a list.');
      return { cids: reply.entries as string[], cursor: reply.cursor };
    },

    async read(messageCid) {
      const { status, reply, data } = await ask('MessagesRead', { messageCid });
      if (status.code === 404) return undefined;
      if (status.code !== 200) throw errorFor(status);
      if (!isObject(reply.entry)) throw peerBroke('it answered a MessagesRead without an entry.');
      return { message: reply.entry.message, data };
    },

    write: async (message, data) => statusIn((await processor.process(message, data)).reply),

    async watch({ protocol, signal }, changed) {
      if (!processor.subscribe) return false;
      const send = async (message: object): Promise<Answer> => ({
        reply: (await processor.subscribe?.(message, changed, signal)) ?? {},
      });
      return (await ask('MessagesSubscribe', { filters: filtersFor(protocol) }, send)).status.code === 200;
    },
  };
}

/** The reply's status. Throws if the reply is malformed, or asks us to wait. */
function statusIn(reply: JsonObject): HostStatus {
  const error = errorIn(reply);
  if (error && (error.status === undefined || error.retryAfterMs !== undefined)) throw error;
  return reply.status as HostStatus;
}
