import { JsonTable } from '../../store/table.js';
import { Table } from './layout.js';

/** How much of a write's large data has arrived, and when the last of it did. */
export interface Progress {
  readonly bytes: number;
  readonly pieces: number;
  readonly time: number;
}

export const PROGRESS = new JsonTable<Progress>(Table.partial);
