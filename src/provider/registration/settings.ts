import { optionInvalid } from '../../base/error.js';

/** Sign-up as `@web5/dwn-server` offers it. */
export interface RegistrationSettings {
  /** The terms as plain text, which a client fetches and agrees to. */
  readonly termsOfService: string;
  /** A sign-up takes about 2 to the power of this many hashes. By default 18. */
  readonly bits?: number;
  /** How many may sign up in a minute, at all processes together. By default 60. */
  readonly perMinute?: number;
}

export const REGISTRATION_REQUIREMENTS = ['proof-of-work-sha256-v0', 'terms-of-service'];
export const DEFAULT_BITS = 18;
export const DEFAULT_PER_MINUTE = 60;
export const MAX_TERMS_BYTES = 2 ** 20;
const MAX_BITS = 32;

export function checkRegistration(options: { registration?: RegistrationSettings; open?: boolean }): void {
  if (!options.registration) return;
  const { termsOfService: terms, bits = DEFAULT_BITS, perMinute = DEFAULT_PER_MINUTE } = options.registration;
  if (options.open) throw optionInvalid('An open provider hosts anyone, so it can have no registration.');
  if (typeof terms !== 'string' || terms.trim() === '' || Buffer.byteLength(terms) > MAX_TERMS_BYTES) {
    throw optionInvalid(`The terms of service must be text, not empty and of at most ${MAX_TERMS_BYTES} bytes.`);
  }
  if (!Number.isInteger(bits) || bits < 0 || bits > MAX_BITS) {
    throw optionInvalid(`The registration's bits must be a whole number from 0 to ${MAX_BITS}.`);
  }
  if (!Number.isSafeInteger(perMinute) || perMinute < 1) {
    throw optionInvalid('The registrations per minute must be a whole number of at least 1.');
  }
}
