import type { ByteStream } from '../base/bytes.js';
import { messageOf, quote, ReplicaError } from '../base/error.js';

/** A DWN's verdict: 202 or 204 if it took the message, 409 if it has that or a newer one, and otherwise why not. */
export interface HostStatus {
  readonly code: number;
  readonly detail?: string;
}

/** One tenant in someone else's DWN: all that we ask of it. A call that throws is made again later. */
export interface DwnHost {
  /**
   * The CIDs of the messages that it holds, in order of arrival, from after the cursor. It may stop early if it gives a
   * cursor, which is any JSON value, but an empty page is the last. A protocol's list includes
   * the grants that are tagged with it.
   */
  list(options: { protocol?: string; cursor?: unknown }): Promise<{ cids: readonly string[]; cursor?: unknown }>;
  /** `undefined` only if it does not hold the message. */
  read(cid: string): Promise<{ message: unknown; data?: ByteStream } | undefined>;
  write(message: object, data?: ByteStream): Promise<HostStatus>;
  /**
   * Calls `changed` after each change, until the signal aborts, and resolves to true once it does so. Without this
   * method, or with false, the host is polled.
   */
  watch?(options: { protocol?: string; signal: AbortSignal }, changed: () => void): Promise<boolean>;
}

/** The reference puts its error code in front of the detail. */
export function refusalIn({ code: status, detail }: HostStatus): { code: string; cause: string } {
  const [, code = 'HostRefused', text] = /^(?:(\w{1,100}): )?(.*)/s.exec(String(detail ?? 'no cause given')) ?? [];
  return { code, cause: `The DWN answered ${status}: ${quote(text ?? '')}.` };
}

export function errorFor(status: HostStatus): ReplicaError {
  const { code, cause } = refusalIn(status);
  // The reference says the same of a DID that it cannot resolve right now as of a key that never was.
  const transient = status.code >= 500 || status.code === 429 || code === 'GeneralJwsVerifierGetPublicKeyNotFound';
  return new ReplicaError(code, cause, { status: status.code, transient });
}

export const hostFailure = (error: unknown): ReplicaError =>
  error instanceof ReplicaError
    ? error
    : new ReplicaError('HostFailed', `The DWN failed: ${quote(messageOf(error))}.`, { transient: true, cause: error });

/** Starts a stream and leaves it, which is what frees one that nobody has read. */
export async function discard(stream: ByteStream | undefined): Promise<void> {
  const iterator = stream?.[Symbol.asyncIterator]();
  await iterator?.next().catch(() => undefined);
  await iterator?.return?.().catch(() => undefined);
}
