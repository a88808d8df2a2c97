import { type DiffAnswer, type DiffQuery, fingerprint, type Listing, type Probe, type Split } from './diff-protocol.js';
import type { DigestTree } from './tree.js';
import type { TreeView } from './view.js';

/** Answers a peer's diff query. It has been through `parseDiffQuery`, whose limits bound the work here. */
export function answerDiff(tree: DigestTree, query: DiffQuery): Promise<DiffAnswer> {
  return tree.read(async (view) => {
    const { hash: root } = await view.subtree('');
    const parts: (Listing | Split)[] = [];
    if (root !== query.root) for (const probe of query.probes) parts.push(await answerProbe(view, root, probe));
    return { root, parts };
  });
}

async function answerProbe(view: TreeView, root: string, { prefix, limit, bits }: Probe): Promise<Listing | Split> {
  const { count } = await view.subtree(prefix);
  if (count <= limit) return { leaves: await view.leaves(prefix, count) };

  const children = await view.children(prefix, bits);
  const counts = new Array<number>(2 ** bits).fill(0);
  for (const child of children) counts[parseInt(child.prefix.slice(-bits), 2)] = child.count;
  return { counts, fingerprints: children.map(({ hash }) => fingerprint(root, hash)) };
}
