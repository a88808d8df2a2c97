import { utf8 } from '../../base/bytes.js';
import { quote } from '../../base/error.js';
import { MAX_FRAME_BYTES } from '../limits.js';
import type { Frame } from '../port.js';

export const NORMAL_CLOSURE = 1000;
const ABNORMAL_CLOSURE = 1006;
const MESSAGE_TOO_BIG = 1009;
const MAX_REASON_BYTES = 123;

export const FRAME_TOO_LARGE = `A frame is larger than the limit of ${MAX_FRAME_BYTES} bytes.`;
export const FRAME_REFUSED = 'The other end closed the connection because a frame was too large for it.';

export function isTooLarge(frame: Frame): boolean {
  // A UTF-16 unit takes at most three bytes, so most text need not be encoded to know.
  const mustEncode = typeof frame === 'string' && frame.length * 3 > MAX_FRAME_BYTES;
  return (mustEncode ? utf8(frame) : frame).length > MAX_FRAME_BYTES;
}

/** As much of a cause as fits in a close frame, cut between characters. */
export function closeReason(cause: string): string {
  return cause.slice(0, new TextEncoder().encodeInto(cause, new Uint8Array(MAX_REASON_BYTES)).read);
}

export function describeClose(code: number, reason: string): string {
  if (code === ABNORMAL_CLOSURE) return 'The connection was lost.';
  if (code === MESSAGE_TOO_BIG) return FRAME_REFUSED;
  return `The other end closed the connection${reason ? `: ${quote(reason)}` : ` with code ${code}`}.`;
}
