/** The contexts in which a tenant differs from the owner, or cannot find out. `status` lists them. */
import { Table } from '../../replica/storage/layout.js';
import type { Tenant } from '../../replica/tenant.js';
import { contextTag, type SharedContext } from '../protocol/protocol.js';

export const TROUBLES = 'delivery/trouble/';

export interface ContextTrouble extends SharedContext {
  readonly code: string;
  readonly cause: string;
}

/** Writes only when the code changes. */
export async function noteTrouble(
  tenant: Tenant,
  context: SharedContext,
  error: { code: string; message: string } | undefined,
): Promise<void> {
  const key = TROUBLES + contextTag(context);
  const [before] = await tenant.rows.get([Table.extension + key]);
  if (error?.code === (before && (JSON.parse(before) as ContextTrouble).code)) return;
  const trouble = error && ({ ...context, code: error.code, cause: error.message } satisfies ContextTrouble);
  await tenant.commit([], { rows: [[key, trouble && JSON.stringify(trouble)]] });
}
