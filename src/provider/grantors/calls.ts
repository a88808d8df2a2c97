/** The call by which one provider asks another whether delegated grants still stand. spec/providers.md describes it. */
import * as is from '../../base/shape.js';

export const GRANTS_METHOD = 'replica.grants';

export const MAX_GRANTS_ASKED = 100;

/** One grant's state. `elsewhere` says that the grantor is not hosted by the provider that was asked. */
export type GrantAnswer = is.Infer<typeof answer>;
const answer = is.oneOf('stands', 'ended', 'elsewhere', 'unknown');

export const GRANTS_BODY = is.object({ grants: is.list(is.anything, 1, MAX_GRANTS_ASKED) });
export const GRANTS_REPLY = is.object({ answers: is.list(answer, 1, MAX_GRANTS_ASKED) });
