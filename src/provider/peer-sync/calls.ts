/** The two calls that one provider makes to another in its own name, for all their tenants at once. */
import { toBase64Url } from '../../base/bytes.js';
import { sha256 } from '../../crypto/hash.js';
import type { ProgressToken } from '../../message/json.js';

export const PeerMethod = { wakes: 'replica.wakes', unchanged: 'replica.unchanged' } as const;

export const MAX_MARKS = 200;

/** The position up to which an idle link has read the log of the provider that is asked. */
export interface Mark {
  readonly tenant: string;
  readonly protocol?: string;
  readonly token: ProgressToken;
}

export const digestOfTenants = (marks: readonly Pick<Mark, 'tenant'>[]): string =>
  toBase64Url(sha256(marks.map(({ tenant }) => tenant).join(',')));
