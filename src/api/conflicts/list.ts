/** Lists the writes that are kept but not shown: the other heads of records, and this replica's lost writes. */
import { assert, optionInvalid, quote, ReplicaError } from '../../base/error.js';
import type { Write } from '../../message/types.js';
import {
  headWrites,
  MAX_PAGE_CHARS,
  recordTag,
  type StoredMessage,
  Table,
  type Tenant,
  trailingNumber,
  visibleWrite,
} from '../../replica/index.js';
import { hasSameContent } from '../../rules/heads.js';
import { recordOf } from '../record.js';
import type { Conflict, ConflictOptions, ConflictPage } from './interface.js';

const DEFAULT_PAGE_CONFLICTS = 100;
const MAX_PAGE_CONFLICTS = 1_000;
const LOAD_ROWS = 50;

/** A lost write's key in its table, or the key of a record's shown write with the number of the other head. */
const CURSOR = /^(?:lost:([!-~]+)|head:(\w*):(\d+))$/;

interface Listed {
  readonly stored: StoredMessage;
  /** The cursor of a page that begins with it. */
  readonly cursor: string;
}

export const conflictNotFound = (cid: string): ReplicaError =>
  new ReplicaError(
    'ConflictNotFound',
    `No conflict or lost write has the CID ${quote(cid)}: it may be resolved already.`,
    {
      status: 404,
    },
  );

export async function conflictPage(tenant: Tenant, options: ConflictOptions = {}): Promise<ConflictPage> {
  const { recordId, limit = DEFAULT_PAGE_CONFLICTS, cursor } = options;
  if (!Number.isInteger(limit) || limit < 1) throw optionInvalid('The limit must be a whole number above 0.');
  if (recordId !== undefined && typeof recordId !== 'string') throw optionInvalid('The recordId must be text.');
  const from = cursor === undefined ? [] : CURSOR.exec(String(cursor));
  if (!from) throw optionInvalid('The cursor is not one that a page of conflicts gave.');

  const [, lostKey, shownKey, skip] = from;
  const sources = [otherHeads(tenant, recordId, shownKey ?? '', Number(skip ?? 0))];
  if (shownKey === undefined) sources.unshift(lostWrites(tenant, recordId, lostKey ?? ''));

  const conflicts: Conflict[] = [];
  let chars = 0;
  for (const source of sources) {
    for await (const { stored, cursor: next } of source) {
      if (conflicts.length >= Math.min(limit, MAX_PAGE_CONFLICTS) || chars >= MAX_PAGE_CHARS)
        return { conflicts, cursor: next };
      conflicts.push(await conflictOf(tenant, stored));
      chars += stored.text.length + (stored.encodedData?.length ?? 0);
    }
  }
  return { conflicts };
}

async function* lostWrites({ rows }: Tenant, recordId: string | undefined, gte: string): AsyncGenerator<Listed> {
  for await (const page of rows.pages(
    Table.lost + (recordId === undefined ? '' : recordTag(recordId)),
    gte,
    LOAD_ROWS,
  )) {
    const messages = await rows.messages(page.map(([key]) => trailingNumber(key)));
    for (const [at, stored] of messages.entries())
      if (stored?.state.lost) yield { stored, cursor: `lost:${page[at]?.[0]}` };
  }
}

async function* otherHeads(
  tenant: Tenant,
  recordId: string | undefined,
  gte: string,
  skip: number,
): AsyncGenerator<Listed> {
  for await (const [key, id] of recordId === undefined ? recordsInConflict(tenant, gte) : [['', recordId] as const]) {
    const rivals = rivalsAmong(await headWrites(tenant.rows, id));
    for (const [at, stored] of rivals.entries())
      if (key !== gte || at >= skip) yield { stored, cursor: `head:${key}:${at}` };
  }
}

async function* recordsInConflict(
  { rows }: Tenant,
  gte: string,
): AsyncGenerator<readonly [key: string, recordId: string]> {
  for await (const page of rows.pages(Table.conflict, gte, LOAD_ROWS)) {
    const shown = await rows.messages(page.map(([key]) => trailingNumber(key)));
    for (const [at, [key]] of page.entries()) if (shown[at]) yield [key, writeOf(shown[at]).recordId];
  }
}

/** The heads that have their data, and differ from the shown one and from each other. */
function rivalsAmong(heads: readonly StoredMessage[]): StoredMessage[] {
  const readable = heads.filter((head, at) => at === 0 || head.hasData);
  const isFirstOfItsKind = (head: StoredMessage): boolean =>
    readable.find((other) => hasSameContent(writeOf(other), writeOf(head))) === head;
  return readable.slice(1).filter(isFirstOfItsKind);
}

/** Whether the write is in the list: it is lost, or a head that differs from the shown one. */
export async function isListed({ rows }: Tenant, stored: StoredMessage): Promise<boolean> {
  if (stored.state.lost) return true;
  if (stored.state.status !== 'conflict') return false;
  const [shown] = await headWrites(rows, writeOf(stored).recordId);
  return !!shown && !hasSameContent(writeOf(shown), writeOf(stored));
}

export async function conflictOf(tenant: Tenant, stored: StoredMessage): Promise<Conflict> {
  const record = recordOf(tenant, stored);
  const { cid, recordId } = record;
  const visible = await visibleWrite(tenant.rows, recordId);
  const about = { cid, recordId, record, shown: visible && recordOf(tenant, visible) };
  if (stored.state.lost) {
    const { state, code, cause, decidedBy } = stored.state.lost;
    return { kind: 'lost', ...about, state, code, cause, decidedBy };
  }
  const cause = 'Its record has a newer write, which had not seen it.';
  return { kind: 'concurrent', ...about, state: 'conflict', cause, decidedBy: visible?.cid };
}

export function writeOf({ message }: StoredMessage): Write {
  assert(message.type === 'RecordsWrite', 'only writes are in conflict');
  return message;
}
