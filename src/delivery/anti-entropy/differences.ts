/** The contexts in which a tenant differs from the owner, or cannot find out. `status` lists them. */
import type { Tenant } from '../../replica/index.js';
import { ExtensionTable } from '../../store/table.js';
import { Extension } from '../../store/tables.js';
import { contextTag, type SharedContext } from '../protocol/protocol.js';

export const TROUBLES = new ExtensionTable<ContextTrouble>(Extension.trouble);

export interface ContextTrouble extends SharedContext {
  readonly code: string;
  readonly cause: string;
}

/** Stores or clears a context's trouble. It writes only when the code changes. */
export async function noteTrouble(
  tenant: Tenant,
  context: SharedContext,
  error: { code: string; message: string } | undefined,
): Promise<void> {
  const key = contextTag(context);
  if (error?.code === (await TROUBLES.get(tenant.rows, key))?.code) return;
  const trouble = error && { ...context, code: error.code, cause: error.message };
  await tenant.commit([], { rows: [TROUBLES.row(key, trouble)] });
}
