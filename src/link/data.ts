/** Equal digests say nothing of record data. This moves what either side lacks, and names what is still missing. */
import { ReplicaError } from '../base/error.js';
import { INLINE_DATA_BYTES } from '../message/data-cid.js';
import type { Held } from '../replica/held.js';
import { Table } from '../replica/layout.js';
import { BATCH_CHARS, batchesOf, MAX_LISTED_WANTED } from '../wire/protocol.js';
import type { Roots } from '../wire/replies.js';
import type { Outcome } from './compare.js';
import { type Context, takeIn } from './context.js';
import { pushBatch } from './push-batch.js';

/** Fetches the data that our live writes lack, and supplies what theirs do. Returns some that we still lack. */
export async function exchangeData(
  context: Context,
  { wanted: theirs, pushOnly }: Roots,
): Promise<{ wanted: string[]; moved: boolean }> {
  const { tenant, view, remote, transfers } = context;
  const isLarge = ({ message }: Held): boolean =>
    message.type === 'RecordsWrite' && message.descriptor.dataSize > INLINE_DATA_BYTES;
  const wanted: string[] = [];
  let moved = false;
  transfers.lastFailure = undefined;

  for await (const page of tenant.header.wanted > 0 ? tenant.rows.listed(Table.wanted) : []) {
    const cids = (await view.covered(page)).map(({ cid }) => cid);
    // The entries bring small data, and say which large data is to be had.
    for await (const entries of remote.fetch(pushOnly ? [] : cids)) await takeIn(context, entries);
    await transfers.idle();
    const still = (await tenant.rows.heldByCid(cids)).filter((held) => held?.state.status === 'live' && !held.hasData);
    moved ||= still.length < cids.length;
    wanted.push(...still.slice(0, MAX_LISTED_WANTED - wanted.length).flatMap((held) => held?.cid ?? []));
  }

  const ours = (await view.covered(await tenant.rows.heldByCid(theirs))).filter((held) => held.servesData);
  for (const held of ours.filter(isLarge)) transfers.upload(held.cid);
  for (const batch of batchesOf(
    ours.filter((held) => !isLarge(held)).map((held) => ({ held })),
    BATCH_CHARS,
  )) {
    await pushBatch(context, batch, { repair: true });
  }
  await transfers.idle();
  if (ours.length > 0) {
    const after = new Set((await remote.roots()).wanted);
    moved ||= theirs.some((cid) => !after.has(cid));
  } else if (theirs.length > 0 && wanted.length === 0) {
    // An upload of the stream's may have ended since the remote said what it wants.
    moved ||= String((await remote.roots()).wanted) !== String(theirs);
  }
  return { wanted, moved };
}

/**
 * The remote asks only for what the scope needs now. A dependency that we pushed may have left it without its data, and
 * nobody else may have that. Returns those that are to be tried again. A pull needs no such thing: the remote keeps its copy.
 */
export async function sendLeftOverData({ tenant, view, ledger, transfers }: Context): Promise<string[]> {
  if (view.isGlobal || !ledger.record.unsettled) return [];
  const helds = await tenant.rows.heldByCid(ledger.record.unsettled);
  const large = helds.filter((held): held is Held => !!held?.servesData && held.state.blob !== undefined);
  const needed = new Set((await view.covered(large)).map(({ cid }) => cid));
  const cids = large.map(({ cid }) => cid).filter((cid) => !needed.has(cid));
  for (const cid of cids) transfers.upload(cid);
  await transfers.idle();
  return transfers.lastFailure?.transient ? cids : [];
}

export function missingData(
  context: Context,
  wanted: readonly string[],
  theirs: readonly string[],
): Outcome | undefined {
  const [lacking] = [...wanted, ...theirs];
  if (lacking === undefined) return undefined;
  const why = context.transfers.lastFailure?.message ?? 'Neither side has it.';
  const cause = `The data of message ${lacking} is missing ${wanted.length > 0 ? 'here' : 'at the remote'}. ${why}`;
  return { verdict: 'stuck', error: new ReplicaError('DataMissing', cause), isClosed: true };
}
