import { ReplicaError } from '../../base/error.js';
import { ecdsa } from '../../crypto/curves.js';
import type { PublicKey, SignatureCheck, Verifier } from '../../crypto/types.js';
import { verifier as platformVerifier } from '../../crypto/verifier.js';
import { decodeMultikey } from '../../identity/multikey.js';
import type { Commit } from './commit.js';

/** The size of a batch of checks. A full one is sent at once, so that the threads work while we read on. */
const BATCH_CHECKS = 64;

const halfOrder = (curve: keyof typeof ecdsa): Buffer =>
  Buffer.from((ecdsa[curve].Point.Fn.ORDER >> 1n).toString(16), 'hex');
const HIGHEST_S = { secp256k1: halfOrder('secp256k1'), 'P-256': halfOrder('P-256') };

/** Accepts only low-s signatures. Anyone can derive the high-s twin of one, and so forge a second commit. */
function hasAllowedForm(signature: Uint8Array, { curve }: PublicKey): boolean {
  return curve !== 'Ed25519' && signature.length === 64 && HIGHEST_S[curve].compare(signature, 32) >= 0;
}

interface Batch {
  readonly checks: SignatureCheck[];
  readonly answers: Promise<boolean[]>;
  readonly send: () => void;
}

/** Checks commits' signatures. Those asked for in one turn of the event loop go to the verifier together. */
export class CommitSignatures {
  #batch: Batch | undefined;

  constructor(private readonly verifier: Verifier = platformVerifier) {}

  async holds({ unsigned, signature }: Pick<Commit, 'unsigned' | 'signature'>, key: PublicKey): Promise<boolean> {
    if (!hasAllowedForm(signature, key)) return false;
    const batch = (this.#batch ??= this.#newBatch());
    const index = batch.checks.push({ key, data: unsigned, signature }) - 1;
    if (batch.checks.length === BATCH_CHECKS) batch.send();
    return (await batch.answers)[index] === true;
  }

  #newBatch(): Batch {
    const checks: SignatureCheck[] = [];
    let answer: (answers: Promise<boolean[]>) => void;
    const answers = new Promise<boolean[]>((resolve) => (answer = resolve));
    const send = (): void => {
      clearImmediate(turn);
      this.#batch = undefined;
      answer(this.verifier.verify(checks));
    };
    const turn = setImmediate(send);
    return { checks, answers, send };
  }
}

function signatureFault({ signature }: Commit, key: PublicKey): string {
  if (key.curve === 'Ed25519') return 'cannot be by an Ed25519 key: repositories use secp256k1 or P-256';
  if (signature.length !== 64) return 'is not 64 bytes long';
  return hasAllowedForm(signature, key) ? 'was not made by this key' : 'is high-S, and only the low-S form is valid';
}

export const signatureInvalid = (commit: Commit, key: PublicKey): ReplicaError =>
  new ReplicaError('SignatureInvalid', `The signature of ${commit.did}'s commit ${signatureFault(commit, key)}.`);

/** Takes a `did:key`, or the `publicKeyMultibase` of a DID document, which is the same without its prefix. */
export function parseSigningKey(text: string): PublicKey {
  const key = decodeMultikey(text.trim().replace(/^did:key:|#.*$/g, ''));
  if (key && key.curve !== 'Ed25519') return key;
  // The text is not shown, since it may be a private key.
  const hint = /^did:(plc|web):/.test(text) ? ': this is an account, whose DID document has the key as #atproto' : '';
  throw new ReplicaError('KeyInvalid', `The key must be the did:key of a secp256k1 or P-256 key${hint}.`);
}
