/** A server that speaks the reference's wire, such as `@web5/dwn-server`, as a host. */
import { onAbort } from '../base/abort.js';
import { quote, ReplicaError } from '../base/error.js';
import { isObject, type JsonObject } from '../base/json.js';
import { withTimeout } from '../base/timeout.js';
import { CONNECT_TIMEOUT_MS } from '../net/limits.js';
import type { Network } from '../net/port.js';
import { parseResponse, replyIn, requestText } from '../wire/channel.js';
import { HttpChannel } from '../wire/http-channel.js';
import { infoAt } from '../wire/introduce.js';
import type { DwnHost } from './port.js';
import { type Asker, hostOver } from './requests.js';

/** The reference lists all of a tenant's CIDs in one reply. This is room for a million. */
const MAX_LIST_BYTES = 64 * 2 ** 20;
const SUBSCRIPTION_ID = 'changes';

export interface ServerInfo {
  /** It has our own methods too. */
  readonly isOurs: boolean;
  readonly name: string;
  readonly hasSockets: boolean;
  readonly maxDataBytes: number;
}

/** `undefined` where something answers, but not as a DWN server does. */
export async function serverInfoAt(
  network: Network,
  url: string,
  signal: AbortSignal,
): Promise<ServerInfo | undefined> {
  const { server, version, replica, webSocketSupport, maxFileSize } = (await infoAt(network, url, signal)) ?? {};
  if (typeof server !== 'string' || typeof webSocketSupport !== 'boolean') return undefined;
  return {
    isOurs: isObject(replica),
    name: quote(typeof version === 'string' ? `${server} ${version}` : server).slice(1, -1),
    hasSockets: webSocketSupport,
    maxDataBytes: typeof maxFileSize === 'number' ? maxFileSize : Infinity,
  };
}

export interface ServerOptions extends Asker {
  readonly network: Network;
  readonly url: string;
  readonly tenant: string;
  readonly info: ServerInfo;
  readonly signal: AbortSignal;
  /** The socket of a subscription has closed. */
  readonly lost?: (error: ReplicaError) => void;
}

export function serverHost(options: ServerOptions): DwnHost {
  const { network, url, tenant: target, info, signal } = options;
  const http = new HttpChannel(network, url, signal, MAX_LIST_BYTES);
  return hostOver(
    {
      async process(message, data) {
        const { dataSize = 0 } = (message as { descriptor: { dataSize?: number } }).descriptor;
        if (data && dataSize > info.maxDataBytes) {
          const detail = `DataTooLarge: The server takes at most ${info.maxDataBytes} bytes, and this has ${dataSize}`;
          return { reply: { status: { code: 413, detail } } };
        }
        return http.transfer('dwn.processMessage', JSON.stringify({ target, message }), data);
      },
      ...(info.hasSockets && { subscribe: (message, changed, until) => subscribe(options, message, changed, until) }),
    },
    options,
  );
}

/** Its events come without a cursor, and may be lost, so each only says that it is time to ask for the list. */
async function subscribe(
  { network, url, tenant: target, clock, lost }: ServerOptions,
  message: object,
  changed: () => void,
  signal: AbortSignal,
): Promise<JsonObject> {
  const socket = await network.connect(url, { signal });
  const close = (): void => socket.close('The link closed the connection.');
  let isSubscribed = false;
  const answer = (limited: AbortSignal): Promise<JsonObject | undefined> =>
    new Promise((resolve, reject) => {
      onAbort(limited, () => reject(limited.reason as Error));
      socket.listen({
        frame(frame) {
          const response = isSubscribed ? undefined : parseResponse(String(frame));
          if (response?.id === 1) resolve(response);
          else changed();
        },
        closed(cause) {
          const error = new ReplicaError('Disconnected', `The connection ended: ${cause}`, { transient: true });
          if (isSubscribed) lost?.(error);
          reject(error);
        },
      });
      const params = JSON.stringify({ target, message });
      const subscription = `,"subscription":{"id":"${SUBSCRIPTION_ID}"}`;
      void socket.send(requestText(1, 'rpc.subscribe.dwn.processMessage', params, subscription));
    });

  try {
    const response = (await withTimeout(clock, CONNECT_TIMEOUT_MS, signal, answer)) ?? {};
    // A server that turns the call itself down can still be polled.
    const reply = response.error ? { status: { code: 501 } } : replyIn(response);
    isSubscribed = isObject(reply.status) && reply.status.code === 200 && !signal.aborted;
    return reply;
  } finally {
    if (isSubscribed) onAbort(signal, close);
    else close();
  }
}
