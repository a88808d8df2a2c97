import { messageOf, quote, ReplicaError } from '../base/error.js';
import { isObject } from '../base/json.js';
import { MAX_HEADER_BYTES } from './limits.js';

/** A URL for messages, without its user name and password, which must not reach a log. */
export const showUrl = (url: URL | string): string => quote(String(url).replace(/\/\/[^/]*@/, '//'));

export const unreachable = (url: URL, why: string, cause?: unknown): ReplicaError =>
  new ReplicaError('Unreachable', `Cannot reach ${showUrl(url)}: ${why}.`, { transient: true, cause });

export const timedOut = (url: URL, waitedMs: number): ReplicaError =>
  new ReplicaError('NetworkTimeout', `${showUrl(url)} did not answer for ${waitedMs / 1000} s.`, { transient: true });

export const notPublic = (url: URL): ReplicaError =>
  new ReplicaError('AddressNotPublic', `${showUrl(url)} is not a public address, and private ones are not allowed.`);

export const malformedRequest = (url: URL, cause: unknown): ReplicaError =>
  new ReplicaError('HttpRequestMalformed', `Cannot send a request to ${showUrl(url)}: ${quote(messageOf(cause))}.`, {
    cause,
  });

export function notWebSocket(url: URL, why: string, transient: boolean, retryAfterMs?: number): ReplicaError {
  return new ReplicaError('NotWebSocket', `${showUrl(url)} did not open a WebSocket: ${why}.`, {
    transient,
    retryAfterMs,
  });
}

/** The `code` with which a guarded name look-up fails. */
export const NOT_PUBLIC = 'ENOTPUBLIC';

const CAUSES = new Map([
  ['ECONNREFUSED', 'the connection was refused, so no server seems to listen there'],
  ['ECONNRESET', 'the connection was cut'],
  ['EPIPE', 'the connection was cut'],
  ['ENOTFOUND', 'the host name was not found'],
  ['EAI_AGAIN', 'the host name cannot be looked up right now'],
  ['ETIMEDOUT', 'the connection timed out'],
  ['EHOSTUNREACH', 'there is no route to the host'],
  ['ENETUNREACH', 'there is no route to the network'],
]);

/** Turns an error of the operating system, TLS or the HTTP parser into a `ReplicaError`. */
export function networkFailure(url: URL, error: unknown): ReplicaError {
  const code = isObject(error) && typeof error.code === 'string' ? error.code : '';
  const lasting = (name: string, what: string): ReplicaError =>
    new ReplicaError(name, `${showUrl(url)} ${what}.`, { cause: error });
  if (code === NOT_PUBLIC) return notPublic(url);
  if (code === 'HPE_HEADER_OVERFLOW')
    return lasting('HeadersTooLarge', `sent over ${MAX_HEADER_BYTES} bytes of headers`);
  if (code.startsWith('HPE_')) return unreachable(url, 'the server does not speak HTTP', error);
  // Transient, because a captive portal or a certificate that is about to be renewed looks just like this.
  if (/CERT|SSL|TLS|UNABLE_TO_|^EPROTO$/.test(code)) {
    const why = /SSL|EPROTO/.test(code) ? 'the handshake failed, so it may not speak TLS' : quote(messageOf(error));
    const message = `Cannot make a secure connection to ${showUrl(url)}: ${why}.`;
    return new ReplicaError('TlsFailed', message, { transient: true, cause: error });
  }
  return unreachable(url, CAUSES.get(code) ?? quote(messageOf(error) || code), error);
}
