/** Progress tokens. spec/tokens.md has the rules. */
import { quote, ReplicaError } from '../base/error.js';
import { name } from './shapes/fields.js';
import type { ProgressToken } from './json.js';
import { checkShape, coded, matching, object, refine, satisfying } from '../base/shape.js';

const label = refine(
  name,
  satisfying('a string that is not empty', (value) => value !== ''),
);

export const tokenShape = object({
  streamId: label,
  epoch: label,
  position: refine(name, matching('a decimal string with no sign or leading zero', /^(?:0|[1-9]\d*)$/)),
  messageCid: name,
});

export function parseToken(value: unknown): ProgressToken {
  return checkShape(coded('ProgressTokenInvalid', tokenShape), value, 'token');
}

type Stream = Pick<ProgressToken, 'streamId' | 'epoch'>;

export function sameStream(a: Stream, b: Stream): boolean {
  return a.streamId === b.streamId && a.epoch === b.epoch;
}

/** Negative if `a` is earlier, zero at the same position. Tokens of different streams have no order. */
export function compareTokens(a: ProgressToken, b: ProgressToken): number {
  if (!sameStream(a, b)) {
    const [first, second] = [a, b].map((token) => `stream ${quote(token.streamId)}, epoch ${quote(token.epoch)}`);
    throw new ReplicaError('ProgressTokenIncomparable', `A token of ${first} has no order with one of ${second}.`);
  }
  return Math.sign(Number(BigInt(a.position) - BigInt(b.position)));
}
