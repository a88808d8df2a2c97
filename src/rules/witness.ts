/**
 * What the signer of a prune, a squash or a purging write had seen of the writes that it hides. It is the `saw` field of
 * the signature's header. The fold ignores it. See "Lost writes" in spec/merge.md.
 */
import { toHex } from '../base/bytes.js';
import * as is from '../base/shape.js';
import { sha256 } from '../crypto/hash.js';
import { signingKeyOf } from '../message/jws.js';
import type { Operation } from '../message/types.js';

export const MAX_WITNESSED_WRITES = 200;
const MAX_WITNESSED_LOGS = 32;
/** The positions of a purging write, and of each earlier squash. */
export const FEW_WITNESSED_LOGS = 4;
const MAX_EARLIER_SQUASHES = 16;
const FINGERPRINT_CHARS = 8;
const MASKS = 2 ** 40;

/** Positions in remotes' logs, by secret name. A log has a new name each time that its store is opened. */
export type Positions = Readonly<Record<string, number>>;

/** Positions as they are signed. Only who knows a log's secret name can find its entry, and take off the mask. */
type Masked = readonly (readonly [tag: string, position: number])[];

export type Witness = {
  /** The ends of the writes' CIDs, joined. */
  readonly writes: string;
  /** How far the signer had pulled. */
  readonly pulled: Masked;
  /** For a squash, the same of the squashes that it hides, oldest first. No peer is sent those any more. */
  readonly earlier?: readonly (readonly [date: string, pulled: Masked])[];
};

const pairsOf = <T>(second: is.Shape<T>, max: number): is.Shape<readonly (readonly [string, T])[]> =>
  is.list(
    is.satisfying(
      'a pair',
      (pair) => Array.isArray(pair) && is.hasShape(is.text, pair[0]) && is.hasShape(second, pair[1]),
    ),
    0,
    max,
  );
const maskedShape = pairsOf(is.integer(0, MASKS), MAX_WITNESSED_LOGS);
const witnessShape = is.object(
  { writes: is.text, pulled: maskedShape },
  { earlier: pairsOf(maskedShape, MAX_EARLIER_SQUASHES) },
);

/** A message with no witness, or a malformed one, has seen nothing. */
function witnessOf({ json }: Operation): Witness {
  const signature = json.authorization?.signature;
  const saw = signature && signingKeyOf(signature).fields.saw;
  return is.hasShape(witnessShape, saw) ? saw : { writes: '', pulled: [] };
}

const fingerprintOf = (cid: string): string => cid.slice(-FINGERPRINT_CHARS);

function maskOf(log: string, date: string): { tag: string; mask: number } {
  const hash = toHex(sha256(`${log} ${date}`));
  return { tag: hash.slice(0, 8), mask: parseInt(hash.slice(8, 18), 16) };
}

/** The witness for a message of this date. `squashes` are those that it hides. */
export function newWitness(
  date: string,
  cids: readonly string[],
  positions: Positions,
  squashes: readonly Operation[] = [],
): Witness {
  const pulled = Object.entries(positions)
    .slice(0, MAX_WITNESSED_LOGS)
    .map(([log, position]) => {
      const { tag, mask } = maskOf(log, date);
      return [tag, (position + mask) % MASKS] as const;
    });
  const all = squashes.flatMap(claimsOf).sort(([a], [b]) => (a < b ? -1 : 1));
  // The oldest entry also stands for those that are cut off, so it can claim nothing.
  const earlier = all
    .slice(-MAX_EARLIER_SQUASHES)
    .map(
      ([at, masked], index) =>
        [at, index === 0 && all.length > MAX_EARLIER_SQUASHES ? [] : masked.slice(0, FEW_WITNESSED_LOGS)] as const,
    );
  return { writes: cids.map(fingerprintOf).join(''), pulled, ...(earlier.length > 0 && { earlier }) };
}

/** Whether the signer of `hider` had a write. `reached` is where remotes had it, and `created` dates the hidden record. */
export function hasWitnessed(hider: Operation, write: { cid: string; created: string; reached?: Positions }): boolean {
  const { writes } = witnessOf(hider);
  for (let at = 0; at < writes.length; at += FINGERPRINT_CHARS) {
    if (writes.startsWith(fingerprintOf(write.cid), at)) return true;
  }
  // The first squash to hide the record counts: a later one was made without it, however far its signer had pulled.
  const claims = claimsOf(hider);
  const [date = '', pulled = []] = claims.find(([at]) => at >= write.created) ?? claims.at(-1) ?? [];
  return Object.entries(write.reached ?? {}).some(([log, position]) => {
    const { tag, mask } = maskOf(log, date);
    return pulled.some(([named, masked]) => named === tag && (masked + MASKS - mask) % MASKS >= position);
  });
}

function claimsOf(hider: Operation): NonNullable<Witness['earlier']> {
  const { earlier = [], pulled } = witnessOf(hider);
  return [...earlier, [hider.descriptor.messageTimestamp, pulled]];
}
