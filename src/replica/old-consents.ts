import { CONSENT_SCHEMA, consentIn } from '../rules/consent.js';
import { birthOf } from '../rules/fold/facts.js';
import { judgeStored } from './fold/fold.js';
import { Tenant } from './tenant.js';

/**
 * Format 1 knew no consents, but may have replicated some as plain records. Judging them again makes them count.
 * A deleted one counts too, so no query would find them all.
 */
export async function adoptConsents(tenant: Tenant): Promise<void> {
  const [{ rows, did }, writer] = [tenant, Tenant.writerOf(tenant)];
  for await (const page of rows.allMessages()) {
    for (const { message } of page.filter(({ text }) => text.includes(CONSENT_SCHEMA))) {
      if (message.type !== 'RecordsWrite' || !consentIn(message, did)) continue;
      await writer.run(async (txn) => {
        const birth = birthOf(await txn.facts.records.fetch(message.recordId));
        for (const stored of birth && !birth.consent ? await txn.facts.load([birth.id]) : [])
          await judgeStored(txn, stored);
      });
    }
  }
}
