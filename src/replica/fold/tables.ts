/** The fold's tables, with their value types. store/tables.ts describes their keys. */
import type { Placed, RecordFacts, Span } from '../../rules/fold/facts.js';
import { JsonTable } from '../../store/table.js';
import { Table } from '../../store/tables.js';

interface ProtocolRow {
  readonly versions: readonly Placed[];
  readonly traits: readonly (readonly [string, number])[];
}

export const RECORDS = new JsonTable<RecordFacts>(Table.record);
export const PROTOCOLS = new JsonTable<ProtocolRow>(Table.protocol);
export const VERSIONS = new JsonTable<ProtocolRow>(Table.versions);
export const ROLES = new JsonTable<readonly Span[]>(Table.role);
export const SQUASHES = new JsonTable<Placed>(Table.squash);
export const SPANS = new JsonTable<Span>(Table.span);
