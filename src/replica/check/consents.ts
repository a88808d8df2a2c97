/** Checks the index of consents against the facts of their records. */
import type { Complain } from '../ingest/problems.js';
import { consentBucket } from '../fold/consent-index.js';
import { consentKeysOf } from '../fold/consents.js';
import type { StoredMessage } from '../storage/stored-message.js';
import { Table } from '../storage/layout.js';
import type { Tenant } from '../tenant.js';
import type { Snapshot } from '../storage/transaction.js';

const KEY_CHARS = consentBucket('').length;

async function rowsDue({ facts }: Snapshot, recordId: string): Promise<string[]> {
  return consentKeysOf(await facts.records.fetch(recordId)).map((key) => consentBucket(key) + recordId);
}

export async function checkConsentRows(
  txn: Snapshot,
  storedMessages: readonly StoredMessage[],
  complain: Complain,
): Promise<void> {
  for (const { message, cid } of storedMessages) {
    if (message.type !== 'RecordsWrite' || !message.initial || message.descriptor.protocol !== undefined) continue;
    const stored = await txn.rows.get(await rowsDue(txn, message.recordId));
    if (stored.includes(undefined)) complain('CheckRowMissing', 'The index of consents lacks a row for it.', cid);
  }
}

export async function checkStaleConsents(tenant: Tenant, complain: Complain): Promise<void> {
  for await (const page of tenant.rows.pages(Table.consent)) {
    const keys = page.map(([suffix]) => Table.consent + suffix);
    const hasStale = async (txn: Snapshot): Promise<boolean> => {
      const stored = await txn.rows.get(keys);
      for (const key of keys.filter((_, at) => stored[at] !== undefined)) {
        if (!(await rowsDue(txn, key.slice(KEY_CHARS))).includes(key)) return true;
      }
      return false;
    };
    if (await tenant.inspect(hasStale)) {
      complain('CheckRowStale', 'The index of consents has a row that no consent accounts for.');
    }
  }
}
