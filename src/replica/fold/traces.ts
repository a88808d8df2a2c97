/** Erases what a record's data leaves outside its messages: the journal of its edits, and a transfer that broke off. */
import { Extension } from '../../store/tables.js';
import { PROGRESS } from '../storage/progress.js';
import { idKey, sortable, Table } from '../storage/layout.js';
import type { Transaction } from '../storage/transaction.js';

/** A journal has the names of the edited fields, and hashes of their values. */
export async function dropJournals({ rows, draft, purged }: Transaction, recordIds: Iterable<string>): Promise<void> {
  const keys = Array.from(recordIds, (recordId) => Table.extension + Extension.journal + idKey(recordId));
  for (const [at, row] of (await rows.get(keys)).entries()) {
    const key = keys[at] ?? '';
    // The same batch may have written one.
    draft.set(key, undefined);
    if (row !== undefined) purged.push(key);
  }
}

/** Drops the data that has partly arrived for writes that no longer await it. */
export async function dropPieces({ rows, draft, purged }: Transaction, ids: readonly number[]): Promise<void> {
  const progress = await rows.get(ids.map((id) => Table.partial + sortable(id)));
  for (const [at, id] of ids.entries()) {
    const row = progress[at];
    if (row === undefined) continue;
    draft.set(Table.partial + sortable(id), undefined);
    for (let index = PROGRESS.decode(row).pieces - 1; index >= 0; index--) {
      const key = Table.piece + sortable(id) + sortable(index);
      draft.set(key, undefined);
      purged.push(key);
    }
  }
}
