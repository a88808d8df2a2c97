import type { Facts } from '../rules/fold/facts.js';

/** A copy of the facts with some methods replaced, to find out what the rules would say then. */
export function alteredFacts(facts: Facts, changes: Partial<Facts>): Facts {
  return {
    tenant: facts.tenant,
    message: (id) => facts.message(id),
    protocol: (uri, owner) => facts.protocol(uri, owner),
    hasConsent: (key) => facts.hasConsent(key),
    record: (recordId) => facts.record(recordId),
    role: (key) => facts.role(key),
    squashes: (group, since) => facts.squashes(group, since),
    spans: (group, place) => facts.spans(group, place),
    siblings: (group, place) => facts.siblings(group, place),
    ...changes,
  };
}
