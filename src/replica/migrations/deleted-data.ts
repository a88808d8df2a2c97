/** Erases the deleted data that a store of format 3 kept in its attic: a member's copies, and what guests wrote and deleted. */
import { judgeStored } from '../fold/fold.js';
import { Table } from '../storage/layout.js';
import type { TenantCore } from '../storage/writer.js';

/** It can be run again after a crash. Lost writes must have their marks by now. */
export async function eraseEarlierDeletes({ rows, writer }: TenantCore): Promise<void> {
  // The release noted an owner's delete only at home. A tenant without consents has no other realm.
  const hasConsents = (await rows.scan(Table.consent, { limit: 1 })).length > 0;
  for await (const page of hasConsents ? rows.allMessages() : []) {
    const deletes = page.filter(
      (stored) => stored.inFold && stored.state.owner !== undefined && stored.message.type === 'RecordsDelete',
    );
    if (deletes.length === 0) continue;
    await writer.run(async (txn) => {
      for (const stored of await txn.facts.load(deletes.map(({ id }) => id))) await judgeStored(txn, stored);
    });
  }

  // Publishing erases the data of a touched write that is deleted.
  for await (const page of rows.listed(Table.attic)) {
    const ids = page.filter(({ hasData }) => hasData).map(({ id }) => id);
    if (ids.length === 0) continue;
    await writer.run(async (txn) => {
      for (const stored of await txn.facts.load(ids)) txn.touch(stored);
    });
  }
}
