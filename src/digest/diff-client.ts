import {
  checkAnswer,
  checkHash,
  checkPart,
  type Claim,
  MIN_PROBE_LIMIT,
  peerLied,
  type Question,
} from './diff-check.js';
import {
  type DiffQuery,
  entriesAskedBy,
  fingerprint,
  MAX_ANSWER_ENTRIES,
  MAX_PROBES,
  MAX_SPLIT_BITS,
  type Probe,
} from './diff-protocol.js';
import { keyBits } from './hashes.js';
import type { DigestTree } from './tree.js';

export interface Difference {
  readonly onlyRemote: string[];
  readonly onlyLocal: string[];
}

const PAGE_CIDS = 1000;

/** With these probes, a million messages are split by 8, 4 and 4 bits, and listed in the fourth round trip. */
const FIRST_PROBE: Probe = { prefix: '', limit: 2 ** MAX_SPLIT_BITS, bits: MAX_SPLIT_BITS };
const STEP_BITS = 4;
const LIST_AT_LEAVES = 48;
/** Where we lack half of a subtree, narrowing it down would cost more than listing it. */
const BULK_LIST_AT_LEAVES = 1024;

/**
 * The probe budget of a diff: this many, one more for each message of ours, and PROBES_PER_DIFFERENCE for each
 * difference found. The spare ones cover the probes that are waiting when a tree changes and makes them pointless.
 */
const SPARE_PROBES = 32_768;
const PROBES_PER_DIFFERENCE = 32;

/**
 * Yields the CIDs that only one side holds, in pages of 1 to PAGE_CIDS. Either tree may change meanwhile, and each
 * prefix is compared as it is at that moment. So only equal roots afterwards prove that no difference is left.
 */
export async function* diffTrees(
  local: DigestTree,
  ask: (query: DiffQuery) => Promise<unknown>,
): AsyncGenerator<Difference> {
  // Deeper questions go first, so at most one answer's worth is waiting for each level.
  let waiting: Question[] = [{ probe: FIRST_PROBE }];
  let probesLeft = SPARE_PROBES + (await local.subtree('')).count;

  while (waiting.length > 0) {
    const questions = waiting.splice(0, howManyFit(waiting));
    probesLeft -= questions.length;
    if (probesLeft < 0) throw peerLied('it keeps reporting differences without showing any');

    const { hash: ourRoot } = await local.subtree('');
    const { root, parts } = checkAnswer(await ask({ root: ourRoot, probes: questions.map(({ probe }) => probe) }));
    if (root === ourRoot) return;
    if (parts.length !== questions.length) throw peerLied('its answer does not have one part for each probe');

    const { known, deeper } = await interpretAnswer(local, questions, root, parts);
    waiting = deeper.concat(waiting);
    for await (const page of differences(local, known)) {
      probesLeft += PROBES_PER_DIFFERENCE * (page.onlyRemote.length + page.onlyLocal.length);
      yield page;
    }
  }
}

/** All that the peer holds under a prefix. */
interface Known {
  readonly prefix: string;
  readonly cids: readonly string[];
}

function howManyFit(waiting: readonly Question[]): number {
  let entries = 0;
  const first = waiting.slice(0, MAX_PROBES);
  const over = first.findIndex(({ probe }) => (entries += entriesAskedBy(probe)) > MAX_ANSWER_ENTRIES);
  return over === -1 ? first.length : over;
}

/** Checks a whole answer before any of it is used, and sorts it into what is settled and what to ask next. */
async function interpretAnswer(
  local: DigestTree,
  questions: readonly Question[],
  root: string,
  parts: readonly unknown[],
): Promise<{ known: Known[]; deeper: Question[] }> {
  const known: Known[] = [];
  const deeper: Question[] = [];
  for (const [at, question] of questions.entries()) {
    const { prefix, bits } = question.probe;
    const part = checkPart(parts[at], question, root);
    if ('cids' in part) {
      known.push({ prefix, cids: part.cids });
      continue;
    }
    const { whole, children } = await local.read(async (view) => ({
      whole: await view.subtree(prefix),
      children: new Map((await view.children(prefix, bits)).map((child) => [child.prefix, child])),
    }));
    const differing = part.claims.filter((claim) => {
      const ours = children.get(claim.prefix);
      return claim.fingerprint !== (ours && fingerprint(root, ours.hash));
    });
    if (differing.length === 0) checkHash(whole.hash, question, root);
    for (const claim of differing) {
      if (claim.count === 0) known.push({ prefix: claim.prefix, cids: [] });
      else deeper.push({ claim, probe: probeFor(claim, children.get(claim.prefix)?.count ?? 0) });
    }
  }
  return { known, deeper };
}

function probeFor({ prefix, count }: Claim, ourCount: number): Probe {
  const bulk = ourCount <= count / 2;
  if (count <= (bulk ? BULK_LIST_AT_LEAVES : LIST_AT_LEAVES)) {
    // Allow for messages that the peer gains meanwhile.
    return { prefix, limit: Math.max(MIN_PROBE_LIMIT, Math.ceil(count * 1.125) + 2), bits: STEP_BITS };
  }
  const bitsToList = Math.ceil(Math.log2(count / BULK_LIST_AT_LEAVES)) + 1;
  const bits = bulk ? Math.min(Math.max(bitsToList, STEP_BITS), MAX_SPLIT_BITS) : STEP_BITS;
  return { prefix, limit: MIN_PROBE_LIMIT, bits };
}

async function* differences(local: DigestTree, known: readonly Known[]): AsyncGenerator<Difference> {
  let page: Difference = { onlyRemote: [], onlyLocal: [] };
  for (const subtree of known) {
    for await (const found of compare(local, subtree)) {
      for (const side of ['onlyRemote', 'onlyLocal'] as const) {
        for (const cid of found[side]) {
          page[side].push(cid);
          if (page.onlyRemote.length + page.onlyLocal.length < PAGE_CIDS) continue;
          yield page;
          page = { onlyRemote: [], onlyLocal: [] };
        }
      }
    }
  }
  if (page.onlyRemote.length + page.onlyLocal.length > 0) yield page;
}

/** Compares the peer's list with ours. We may hold millions where it holds few, so our side is read in pieces. */
async function* compare(local: DigestTree, { prefix, cids }: Known): AsyncGenerator<Difference> {
  const ours = await local.read(async (view) => {
    const { count } = await view.subtree(prefix);
    return count > MAX_ANSWER_ENTRIES ? undefined : view.leaves(prefix, count);
  });
  if (ours === undefined) {
    for (const half of [`${prefix}0`, `${prefix}1`]) {
      yield* compare(local, { prefix: half, cids: cids.filter((cid) => keyBits(cid, half.length) === half) });
    }
    return;
  }
  const onlyRemote = new Set(cids);
  const onlyLocal = ours.filter((cid) => !onlyRemote.delete(cid));
  yield { onlyRemote: [...onlyRemote], onlyLocal };
}
