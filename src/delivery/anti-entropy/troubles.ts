/** The contexts in which a tenant differs from the owner, or cannot find out. `status` lists them. */
import { ExtensionTable } from '../../store/table.js';
import { Extension } from '../../store/tables.js';
import type { SharedContext } from '../protocol/protocol.js';

export const TROUBLES = new ExtensionTable<ContextTrouble>(Extension.trouble);

export interface ContextTrouble extends SharedContext {
  readonly code: string;
  readonly cause: string;
}
