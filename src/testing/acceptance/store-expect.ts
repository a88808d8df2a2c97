import { toHex } from '../../base/bytes.js';
import { sleep, systemClock } from '../../base/clock.js';
import { messageOf, quote, ReplicaError } from '../../base/error.js';

const PATIENCE_MS = 60_000;

const shown = (value: unknown): string =>
  JSON.stringify([value], (_, part: unknown) => {
    if (part === undefined) return { absent: true };
    return part instanceof Uint8Array ? { bytes: toHex(part) } : part;
  }).slice(1, -1);

export function same(what: string, actual: unknown, expected: unknown): void {
  if (shown(actual) !== shown(expected)) {
    throw new Error(`${what}: got ${quote(shown(actual))}, and not ${quote(shown(expected))}.`);
  }
}

/** The code of the error that a call fails with, or else its message. */
export function failureOf(call: Promise<unknown>): Promise<string | undefined> {
  return call.then(
    () => undefined,
    (error: unknown) => (error instanceof ReplicaError ? error.code : messageOf(error)),
  );
}

export async function eventually(what: string, holds: () => boolean): Promise<void> {
  for (const end = Date.now() + PATIENCE_MS; !holds(); await sleep(systemClock, 5, new AbortController().signal)) {
    if (Date.now() > end) throw new Error(`It never came true that ${what}.`);
  }
}
