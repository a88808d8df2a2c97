import { ReplicaError } from '../base/error.js';

/** The error for a message that is invalid whatever the tenant's state. */
export function malformed(code: string, cause: string): ReplicaError {
  return new ReplicaError(code, cause, { status: 400 });
}
