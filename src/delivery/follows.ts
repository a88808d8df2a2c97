/** What a tenant's own records say about the contexts that it takes part in. */
import { fromUtf8 } from '../base/bytes.js';
import { PERMISSIONS_PROTOCOLS } from '../message/permissions.js';
import { timestampOf } from '../message/timestamp.js';
import type { Held } from '../replica/held.js';
import { recordFacts } from '../replica/query-lookup.js';
import { recordPages } from '../replica/query-pages.js';
import type { Rows } from '../replica/rows.js';
import { CONSENT_SCHEMA, consentIn } from '../rules/consent.js';
import { firstPlace } from '../rules/facts.js';
import { GRANT_PATH } from '../rules/protocol.js';
import { parseResponse } from '../wire/channel.js';
import type { SharedContext } from './protocol.js';

/** A grant's scope has no owner, so its description says whom it is for following. */
export const followDescription = (owner: string): string => `Follow ${owner}`;

export const followScope = ({ protocol, contextId }: SharedContext) =>
  ({ interface: 'Records', method: 'Subscribe', protocol, contextId: contextId || undefined }) as const;

/** Those that a consent names an owner for. The first of its protocols is the context's own. */
export async function* acceptedContexts(rows: Rows, tenant: string): AsyncGenerator<SharedContext> {
  for await (const page of recordPages(rows, [{ schema: CONSENT_SCHEMA, author: tenant }])) {
    for (const { message } of page) {
      const { owner, protocols: [protocol] = [], contextId = '' } = consentIn(message, tenant) ?? {};
      if (owner !== undefined && protocol !== undefined) yield { owner, protocol, contextId };
    }
  }
}

/** The grants in force by which the tenant follows the context, through `provider` or through any. */
export async function followGrants(
  rows: Rows,
  context: SharedContext,
  nowMs: number,
  provider?: string,
): Promise<Held[]> {
  const { protocol, contextId } = followScope(context);
  const filters = PERMISSIONS_PROTOCOLS.map((uri) => ({
    protocol: uri,
    protocolPath: GRANT_PATH,
    recipient: provider,
    tags: { protocol },
  }));
  const found: Held[] = [];
  for await (const page of recordPages(rows, filters)) {
    const matching = page.filter(({ terms, bytes, state }) => {
      if (!terms?.delegated || !bytes || state.owner !== undefined || terms.dateExpires <= timestampOf(nowMs))
        return false;
      const isForContext = terms.scope.method === 'Subscribe' && terms.scope.contextId === contextId;
      return isForContext && parseResponse(fromUtf8(bytes))?.description === followDescription(context.owner);
    });
    const records = await recordFacts(
      rows,
      matching.map(({ terms }) => terms?.id ?? ''),
    );
    found.push(...matching.filter((_, at) => records[at] && firstPlace(records[at], 'revoked') === undefined));
  }
  return found;
}
