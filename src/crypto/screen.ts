import { fromHex } from '../base/bytes.js';
import { orUndefined } from '../base/error.js';
import { ecdsa } from './curves.js';
import type { SignatureCheck, Verifier } from './types.js';

const SIGNATURE_BYTES = 64;
const MAX_DER_BYTES = 72;
const UNCOMPRESSED = 0x04;

// Little-endian, like everything in Ed25519.
const FIELD_SIZE = fromHex(`ed${'ff'.repeat(30)}7f`);
const GROUP_ORDER = fromHex(`edd3f55c1a631258d69cf7a2def9de14${'00'.repeat(15)}10`);
const SMALL_ORDER_YS = [
  '00'.repeat(32),
  `01${'00'.repeat(31)}`,
  `ec${'ff'.repeat(30)}7f`,
  '26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05',
  'c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a',
].map((y) => fromHex(y));
const WITHOUT_SIGN_BIT = 0x7f;

/** Compares the 32 bytes at `start`, their top byte masked, with `other`. */
function compare(bytes: Uint8Array, start: number, topMask: number, other: Uint8Array): number {
  for (let at = 31, mask = topMask; at >= 0; at--, mask = 0xff) {
    const difference = ((bytes[start + at] ?? 0) & mask) - (other[at] ?? 0);
    if (difference !== 0) return difference;
  }
  return 0;
}

function startsWithAllowedPoint(bytes: Uint8Array): boolean {
  return (
    compare(bytes, 0, WITHOUT_SIGN_BIT, FIELD_SIZE) < 0 &&
    SMALL_ORDER_YS.every((y) => compare(bytes, 0, WITHOUT_SIGN_BIT, y) !== 0)
  );
}

function fromDer(check: SignatureCheck): SignatureCheck | undefined {
  if (check.signature.length > MAX_DER_BYTES) return undefined;
  const signature = orUndefined(() => ecdsa['P-256'].Signature.fromBytes(check.signature, 'der').toBytes('compact'));
  return signature && { ...check, signature };
}

/** Refuses every encoding on which libraries disagree (spec/signatures.md). What passes has a 64-byte signature. */
function screen(check: SignatureCheck): SignatureCheck | undefined {
  const { key, signature } = check;
  if (key.curve === 'Ed25519') {
    const allowed =
      key.bytes.length === 32 &&
      signature.length === SIGNATURE_BYTES &&
      startsWithAllowedPoint(key.bytes) &&
      startsWithAllowedPoint(signature) &&
      compare(signature, 32, 0xff, GROUP_ORDER) < 0;
    return allowed ? check : undefined;
  }
  if (key.bytes.length !== 65 || key.bytes[0] !== UNCOMPRESSED) return undefined;
  if (signature.length === SIGNATURE_BYTES) return check;
  return key.curve === 'P-256' ? fromDer(check) : undefined;
}

/** Makes a verifier that checks encodings first, so that its back end decides only the curve equation. */
export function screened(backEnd: (checks: readonly SignatureCheck[]) => boolean[] | Promise<boolean[]>): Verifier {
  return {
    async verify(checks) {
      const outcomes = checks.map(screen);
      const answers = await backEnd(outcomes.filter((check) => check !== undefined));
      let next = 0;
      return outcomes.map((check) => check !== undefined && answers[next++] === true);
    },
  };
}
