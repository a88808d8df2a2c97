/** The one traversal of the closure graph. What a need stands for is handed in. */
import type { StoredMessage } from '../replica/storage/stored-message.js';
import { recordTag, tagOf } from '../replica/storage/layout.js';
import type { Need } from '../rules/fold/needs.js';
import { MAX_CLOSURE_DEPTH, MAX_WALK_NEEDS } from './limits.js';

const PAGE_NEEDS = 250;

export const needTag = ({ kind, key }: Need): string => (kind === 'record' ? recordTag(key) : tagOf(key));

export interface Node {
  /** Only records and protocols have messages. Other needs stand for a number of records. */
  readonly messages: readonly StoredMessage[];
  /** As many hops away as this node. */
  readonly members: readonly Need[];
  /** One hop further. */
  readonly next: readonly Need[];
}

export interface Step {
  readonly need: Need;
  /** A message's own needs are one hop away. */
  readonly depth: number;
  /** The CID of the message that the hops are counted from. What every scope needs has none. */
  readonly root?: string;
  /** It has changed, so it is looked into even if it is known. */
  readonly again?: boolean;
}

export interface Graph {
  expand(needs: readonly Need[]): Promise<Node[]>;
  /** The steps that are worth taking. By default all are. */
  unknown?(steps: readonly Step[]): Promise<Step[]>;
}

export interface Walk {
  readonly reached: { readonly step: Step; readonly node: Node }[];
  /** The needs that lie one hop beyond the limit. */
  readonly beyond: Step[];
  /** Where to carry on, if it ran out of room. */
  readonly rest: Step[];
}

/** Nearest first and each need once, so a need is reached by its shortest way, and a cycle ends the walk. */
export async function walk(start: readonly Step[], graph: Graph): Promise<Walk> {
  const levels = Array.from({ length: MAX_CLOSURE_DEPTH + 2 }, (): Step[] => []);
  const seen = new Set<string>();
  const isFirst = ({ need }: Step): boolean => seen.size < seen.add(needTag(need)).size;
  const reached: Walk['reached'] = [];
  const beyond: Step[] = [];
  for (const step of start) levels[step.depth]?.push(step);

  for (const [depth, level] of levels.entries()) {
    while (level.length > 0 && reached.length < MAX_WALK_NEEDS) {
      const page = level.splice(0, PAGE_NEEDS);
      const unknown = new Set((await graph.unknown?.(page)) ?? page);
      const steps = page.filter((step) => (step.again || unknown.has(step)) && isFirst(step));
      if (depth > MAX_CLOSURE_DEPTH) {
        beyond.push(...steps);
        continue;
      }
      for (const [at, node] of (await graph.expand(steps.map(({ need }) => need))).entries()) {
        const step = steps[at] as Step;
        reached.push({ step, node });
        const root = step.root ?? node.messages[0]?.cid;
        // Which copy of a role ends which can change with no news of either.
        const again = step.again && step.need.kind === 'role';
        for (const need of node.members) level.push({ need, depth, root, again });
        for (const need of node.next) levels[depth + 1]?.push({ need, depth: depth + 1, root });
      }
    }
  }
  return { reached, beyond, rest: levels.flat() };
}

/** In the fold's order, so that each comes after what it depends on. */
export function messagesOf({ reached }: Walk): StoredMessage[] {
  return reached.flatMap(({ node }) => node.messages).sort((a, b) => (a.place < b.place ? -1 : 1));
}
