import { quote, ReplicaError } from '../../base/error.js';
import { isObject } from '../../base/json.js';
import type { BudgetLimits } from '../../replica/index.js';

/** What one tenant may use. */
export interface TenantLimits extends BudgetLimits {
  /** The number of its served messages. By default there is no limit. */
  readonly maxMessages?: number;
  /** Its request rate. By default 5,000. */
  readonly requestsPerSecond?: number;
}

const LIMIT_NAMES = ['maxBytes', 'maxMessages', 'maxOpenBytes', 'maxRequestBytes', 'requestsPerSecond'];

const invalid = (why: string): ReplicaError => new ReplicaError('LimitInvalid', why, { status: 400 });

/** `changes` laid over `limits`. A `null` takes a limit away. */
export function withLimits(limits: TenantLimits | undefined, changes: unknown = {}): TenantLimits {
  if (!isObject(changes)) throw invalid('The limits must be an object.');
  const given = Object.entries(changes).filter(([, value]) => value !== undefined);
  for (const [name, value] of given) {
    if (!LIMIT_NAMES.includes(name)) throw invalid(`${quote(name)} is no limit: expected ${LIMIT_NAMES.join(', ')}.`);
    const least = name === 'requestsPerSecond' ? 1 : 0;
    if (value !== null && !(Number.isSafeInteger(value) && (value as number) >= least)) {
      throw invalid(`${name} must be a whole number of at least ${least}.`);
    }
  }
  const merged = { ...limits, ...Object.fromEntries(given) };
  return Object.fromEntries(Object.entries(merged).filter(([, value]) => value !== null));
}
