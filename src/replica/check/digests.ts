/** Checks stored digests against their leaves, and the leaves against the messages. */
import { toHex } from '../../base/bytes.js';
import { join, leafOfCid, summarize, type Summary } from '../../digest/hashes.js';
import type { DigestTree } from '../../digest/tree.js';
import type { TreeView } from '../../digest/view.js';
import type { Complain } from '../ingest/problems.js';
import type { Digest } from '../digests/digests.js';
import { sortable, Table, trailingNumber } from '../storage/layout.js';
import { decodeEntry } from '../log/entry.js';
import type { Tenant } from '../tenant.js';

/** A subtree up to this size is hashed from its leaves in one go. */
const LEAVES_AT_ONCE = 64;
/** Of the leaves that are not served, this many are looked for in the log. */
const MAX_SUSPECTS = 10_000;

/** Whether every hash and count in the tree is the one that its leaves give. `see` is shown all leaves. */
export function rehash(tree: DigestTree, see: (cids: string[]) => void | Promise<void>): Promise<boolean> {
  async function below(view: TreeView, prefix: string): Promise<Summary & { isSound: boolean }> {
    const stored = await view.subtree(prefix);
    const agrees = ({ hash, count }: Summary): boolean => toHex(hash) === stored.hash && count === stored.count;
    if (stored.count <= LEAVES_AT_ONCE) {
      const cids = await view.leaves(prefix, LEAVES_AT_ONCE + 1);
      await see(cids);
      const summary = summarize(cids.map(leafOfCid), prefix.length);
      return { ...summary, isSound: agrees(summary) };
    }
    const [left, right] = [await below(view, `${prefix}0`), await below(view, `${prefix}1`)];
    const summary = join(left, right, prefix.length);
    return { ...summary, isSound: left.isSound && right.isSound && agrees(summary) };
  }
  return tree.read(async (view) => (await below(view, '')).isSound);
}

/** Checks the scope digests. The store does not know their scopes, so this finds wrong leaves but not missing ones. */
export async function checkScopeDigests(tenant: Tenant, complain: Complain): Promise<void> {
  for await (const listed of tenant.digests.listed()) {
    const digest = await listed.stored();
    if (!digest) continue;
    const [found] = await Promise.allSettled([flawIn(tenant, digest)]);
    // Skip a digest that changed while it was read, or that the log no longer reaches and so will be rebuilt.
    if ((await listed.stored())?.position !== digest.position || digest.position < tenant.header.trimmed) continue;
    if (found.status === 'rejected') throw found.reason;
    if (found.value) complain('CheckDigest', `The digest of a scope ${found.value}.`);
  }
}

async function flawIn({ rows }: Tenant, { tree, position }: Digest): Promise<string | undefined> {
  const suspects = new Set<string>();
  const isSound = await rehash(tree, async (cids) => {
    const storedMessages = await rows.messagesByCid(cids);
    cids.forEach((cid, at) => storedMessages[at]?.served || suspects.size >= MAX_SUSPECTS || suspects.add(cid));
  });
  if (!isSound) return 'has a hash that its messages do not give';

  // A digest follows the log only when it is asked for.
  for await (const page of suspects.size > 0 ? rows.pages(Table.log, sortable(position + 1)) : []) {
    for (const [key, row] of page) suspects.delete(decodeEntry(trailingNumber(key), row).cid);
  }
  const [stray] = suspects;
  return stray && `holds ${stray}, which is not served`;
}
