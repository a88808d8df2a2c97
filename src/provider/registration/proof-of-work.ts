/** Pure: proof of work. A challenge carries its expiry and a MAC, so any process can check it without state. */
import { createHash, createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import { ReplicaError } from '../../base/error.js';

export const CHALLENGE_LIFE_MS = 30 * 60_000;

/** A challenge is 256 bits in hex: its expiry, a salt, and the MAC of both. */
const END_CHARS = 12;
const SIGNED_CHARS = 32;
const NONCE = /^[\da-f]{64}$/i;

export interface Proof {
  readonly challengeNonce: string;
  readonly responseNonce: string;
}

export class ProofOfWork {
  /** The highest hash that is accepted, in hex. */
  readonly #ceiling: string;

  constructor(
    private readonly secret: string,
    bits: number,
  ) {
    this.#ceiling = (2n ** BigInt(256 - bits) - 1n).toString(16).padStart(64, '0');
  }

  challenge(nowMs: number): { challengeNonce: string; maximumAllowedHashValue: string } {
    const end = (Math.floor(nowMs) + CHALLENGE_LIFE_MS).toString(16).padStart(END_CHARS, '0');
    const signed = end + randomBytes((SIGNED_CHARS - END_CHARS) / 2).toString('hex');
    return { challengeNonce: this.#withMac(signed), maximumAllowedHashValue: this.#ceiling.toUpperCase() };
  }

  /** Throws unless the work was done, and for this very `subject`. The codes are the reference server's. */
  check({ challengeNonce, responseNonce }: Proof, subject: string, nowMs: number): void {
    const refusal = (code: string, why: string): ReplicaError => new ReplicaError(code, why, { status: 400 });
    if (!NONCE.test(responseNonce)) {
      throw refusal('ProofOfWorkManagerInvalidResponseNonceFormat', 'The response nonce must be 64 hex digits.');
    }
    const isOurs =
      NONCE.test(challengeNonce) &&
      timingSafeEqual(Buffer.from(challengeNonce), Buffer.from(this.#withMac(challengeNonce.slice(0, SIGNED_CHARS))));
    if (!isOurs || parseInt(challengeNonce.slice(0, END_CHARS), 16) < nowMs) {
      throw refusal(
        'ProofOfWorkManagerInvalidChallengeNonce',
        'The challenge is unknown or has expired: get a new one.',
      );
    }
    const solution = challengeNonce + responseNonce + subject;
    if (createHash('sha256').update(solution).digest('hex') > this.#ceiling) {
      throw refusal('ProofOfWorkInsufficientSolutionNonce', "The hash is above the challenge's maximum.");
    }
  }

  #withMac(signed: string): string {
    return signed + createHmac('sha256', this.secret).update(`challenge ${signed}`).digest('hex').slice(SIGNED_CHARS);
  }
}
