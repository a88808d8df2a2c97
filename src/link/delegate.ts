import type { ReplicaError } from '../base/error.js';
import type { Expected } from '../store/port.js';
import type { Line, SizeLimits } from '../wire/client/channel.js';

/** What a provider's link for one of its tenants has, and an agent's has not. */
export interface Delegate {
  /** Our name in the remote's log. The remote's own link to us knows it, and does not send back what has it. */
  readonly name: string;
  /** The remote's name in our log, once it is known. */
  remoteName(): string | undefined;
  /** Of the shared socket. */
  readonly sizes: SizeLimits;
  /** Gives a share of the socket to the remote, or throws why there is none. */
  share(onClose: (error: ReplicaError) => void): Line;
  /** The grants for the next call. Throws once the tenant no longer wants this link. */
  readonly grantIds: () => Promise<readonly string[]>;
  /** The link's row is written only while this holds. */
  readonly fence: Expected;
}
