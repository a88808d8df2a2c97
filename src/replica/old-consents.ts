import { CONSENT_SCHEMA } from '../rules/consent.js';
import { birthOf } from '../rules/facts.js';
import { judgeHeld } from './fold.js';
import { MAX_PAGE_RECORDS, queryRecords } from './query.js';
import type { Tenant } from './tenant.js';

/** A release that knew no consents may have replicated some, as plain records. Judging them again makes them count. */
export async function adoptConsents({ rows, writer, did }: Tenant): Promise<void> {
  const filters = [{ schema: CONSENT_SCHEMA, author: did }];
  let cursor;
  do {
    const page = await queryRecords(rows, { filters, limit: MAX_PAGE_RECORDS, cursor });
    for (const { message } of page.records) {
      if (message.type !== 'RecordsWrite') continue;
      await writer.run(async (txn) => {
        const birth = birthOf(await txn.facts.records.fetch(message.recordId));
        for (const held of birth && !birth.consent ? await txn.facts.load([birth.id]) : []) await judgeHeld(txn, held);
      });
    }
    cursor = page.cursor;
  } while (cursor);
}
