import type { Facts } from '../rules/fold/facts.js';

/** The same facts but for some questions, to ask the rules what they would say then. */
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
    ...changes,
  };
}
