import { quote, ReplicaError } from '../base/error.js';
import { emptyHash, isPrefix, KEY_BITS } from './hashes.js';
import type { DigestTree } from './tree.js';

/** The most hashes in a request: one for every prefix at depth 16. */
const MAX_HASHES = 65_536;

/**
 * The `diff` action of `MessagesSync`. `hashes` are the asker's subtrees at `depth`, and the names are the asker's too:
 * `onlyRemote` has all our CIDs under each prefix that differs, and `onlyLocal` those prefixes where it holds anything.
 */
export async function oneShotDiff(
  tree: DigestTree,
  depth: number,
  hashes: Record<string, string>,
  maxEntries: number,
): Promise<{ onlyRemote: string[]; onlyLocal: string[] }> {
  const theirs = nonEmptySubtrees(depth, hashes);
  return tree.read(async (view) => {
    // Each subtree of ours matches one of theirs or costs an entry, so more than this many cannot fit.
    const ours = await view.children('', depth, theirs.size + maxEntries + 1);
    const differing = ours.filter(({ prefix, hash }) => theirs.get(prefix) !== hash);
    if (differing.reduce((sum, { count }) => sum + count, 0) > maxEntries) {
      throw tooLarge(`lists more than ${maxEntries} messages`);
    }

    const onlyRemote: string[] = [];
    for (const { prefix, count } of differing) for (const cid of await view.leaves(prefix, count)) onlyRemote.push(cid);
    for (const { prefix, hash } of ours) if (theirs.get(prefix) === hash) theirs.delete(prefix);
    return { onlyRemote, onlyLocal: [...theirs.keys()].sort() };
  });
}

function nonEmptySubtrees(depth: number, hashes: Record<string, string>): Map<string, string> {
  if (!Number.isInteger(depth) || depth < 0 || depth > KEY_BITS) {
    throw invalid(`The depth of a diff must be a whole number from 0 to ${KEY_BITS}.`);
  }
  const entries = Object.entries(hashes);
  if (entries.length > MAX_HASHES) throw tooLarge(`has more than ${MAX_HASHES} hashes`);
  const stray = entries.find(([prefix]) => prefix.length !== depth || !isPrefix(prefix));
  if (stray) throw invalid(`The prefix ${quote(stray[0])} is not a string of ${depth} bits, as the depth requires.`);
  const empty = emptyHash(depth);
  return new Map(entries.filter(([, hash]) => hash !== empty));
}

const invalid = (message: string): ReplicaError => new ReplicaError('DiffQueryInvalid', message, { status: 400 });

const tooLarge = (excess: string): ReplicaError =>
  new ReplicaError(
    'DiffTooLarge',
    `This diff ${excess}: narrow it down with the actions "subtree" and "leaves", or use the paged method replica.diff.`,
    { status: 413 },
  );
