/** `conflicts`, `resolve` and `discard`. */
import type { Answers } from '../folder/answers.js';
import { ask } from '../folder/ask.js';
import { type ReplicaFlags, withReplica } from '../folder/replica.js';
import { openInput } from '../io/files.js';
import { count, plain, print, printResult } from '../io/terminal.js';
import type { TenantFlags } from './inspect.js';

export interface ConflictsFlags extends TenantFlags {
  readonly record?: string;
  readonly show?: string;
}

export interface ResolveFlags extends ReplicaFlags {
  readonly text?: string;
  readonly file?: string;
  readonly into?: string;
  readonly path?: string;
  readonly parent?: string;
  readonly role?: string;
}

export async function conflicts({ data, tenant, record, show, json }: ConflictsFlags): Promise<void> {
  if (show !== undefined) {
    return ask(data, { topic: 'conflictData', tenant, id: show }, (piece) => print(Buffer.from(piece, 'base64')));
  }
  let listed = 0;
  await ask(data, { topic: 'conflicts', tenant, id: record }, async (entry) => {
    const before = listed++ === 0 ? '{"conflicts":[' : ',';
    await print(json ? before + JSON.stringify(entry) : `${linesOf(entry).map(plain).join('\n')}\n`);
  });
  if (listed === 0) await print(json ? '{"conflicts":[]}\n' : 'There are no conflicts or lost writes.\n');
  else if (json) await print(']}\n');
}

function linesOf({
  cid,
  kind,
  cause,
  recordId,
  protocolPath,
  dateUpdated,
  dataSize,
  dataFormat,
}: Answers['conflicts']): string[] {
  return [
    `${cid} ${kind}: ${cause}`,
    `  record   ${recordId}${protocolPath === undefined ? '' : ` at ${protocolPath}`}`,
    `  written  ${dateUpdated}, ${count(dataSize, 'byte')} of ${dataFormat}`,
  ];
}

export async function resolve(id: string, flags: ResolveFlags): Promise<void> {
  const { text, file, into, path: protocolPath, parent, role } = flags;
  const input = file === undefined ? undefined : await openInput(file, 'the file');
  const { recordId, cid, contextId } = await withReplica(flags, 'resolve', async (replica) =>
    replica.resolve(id, {
      data: input?.bytes ?? text,
      into,
      role,
      ...(protocolPath !== undefined && { protocolPath }),
      ...(parent !== undefined && { parentContextId: (await replica.read(parent))?.contextId ?? parent }),
    }),
  ).finally(() => input?.close());
  await printResult(flags, { recordId, cid, contextId }, [recordId]);
}

export async function discard(cid: string, flags: ResolveFlags): Promise<void> {
  await withReplica(flags, 'discard', (replica) => replica.discard(cid, { role: flags.role }));
  await printResult(flags, { cid }, [plain(`Discarded ${cid}.`)]);
}
