/** The sequence number of a did:dht record. It is a time, but publishers differ in its unit. */
import { isObject } from '../base/json.js';

/** As seconds, this is the year 5138. As milliseconds, it is 1973. */
const MAX_SECONDS = 10n ** 11n;
const MAX_MILLISECONDS = MAX_SECONDS * 1000n;

/** Reads the sequence number from the metadata of a resolution or of a portable DID, as `@web5/dids` writes it. */
export function sequenceIn(metadata: unknown): bigint | undefined {
  const versionId = isObject(metadata) ? metadata.versionId : undefined;
  return typeof versionId === 'string' && /^\d{1,20}$/.test(versionId) ? BigInt(versionId) : undefined;
}

function inMicroseconds(sequence: bigint): bigint {
  if (sequence < MAX_SECONDS) return sequence * 1_000_000n;
  return sequence < MAX_MILLISECONDS ? sequence * 1000n : sequence;
}

/** Compares them as times, so that a DID can pass from a publisher with one unit to a publisher with another. */
export const isNewer = (sequence: bigint, than: bigint): boolean => inMicroseconds(sequence) > inMicroseconds(than);

/** The time in microseconds, as Pkarr relays expect. It is after `last`, also on a clock that was set back. */
export function nextSequence(nowMs: number, last = 0n): bigint {
  const now = BigInt(Math.floor(nowMs)) * 1000n;
  return isNewer(now, last) ? now : inMicroseconds(last) + 1n;
}
