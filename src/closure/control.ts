/**
 * Maintains the digest of a scope's control messages: those outside the scope that it depends on.
 *
 * Following the log only adds needs, so the digest may come to cover too much, but never too little. This also lets a
 * stream tell a peer why a message has left the scope. A rebuild makes the digest exact.
 */
import { addTo } from '../base/lists.js';
import {
  type DigestEdit,
  type DigestFilter,
  type LogEntry,
  type Notes,
  type StoredMessage,
  tagOf,
  type Tenant,
} from '../replica/index.js';
import { consentsTo, grantsOf, type Need, RETIRED_KEYS } from '../rules/fold/needs.js';
import { scopeIdOf } from '../rules/scope.js';
import { JsonTable } from '../store/table.js';
import { beyondDepth, missingKey } from './diagnose.js';
import { type ClosureFailure, MAX_LISTED_FAILURES } from './failure.js';
import { matchingMessages } from './matching.js';
import { type Change, changesIn, type NeedNote, notesOn, firstToNeed, tagsNeededBy } from './noted.js';
import { type Reach, resolve, type Resolver } from './resolver.js';
import { needTag, type Step, type Walk } from './walk.js';

// A note's key is a need's tag, or one of these marks and a tag.
const STALE = '!';
const UNMET = new JsonTable<ClosureFailure>('?');
const SHAPE = '=';

export class ControlFilter implements DigestFilter {
  readonly id: string;
  readonly indexed = true;

  constructor(
    private readonly tenant: Tenant,
    private readonly reach: Reach,
  ) {
    this.id = `control ${scopeIdOf(reach.scope)} ${JSON.stringify(reach.readable)}`;
  }

  async *seed(edit: DigestEdit): AsyncGenerator<void> {
    const { kind, protocol = '' } = this.reach.scope;
    const always: Need[] = [{ kind: 'protocol', key: protocol }, RETIRED_KEYS, consentsTo(protocol)];
    if (kind === 'protocol') always.push(grantsOf(protocol));
    await this.#cover(
      always.map((need) => ({ need, depth: 1 })),
      [],
      edit,
    );
    for await (const page of matchingMessages(this.tenant, this.reach.scope)) yield this.#cover([], page, edit);
  }

  async follow(entries: readonly LogEntry[], edit: DigestEdit): Promise<'rebuild' | undefined> {
    const changes = await changesIn(this.tenant.rows, this.reach.scope, edit.notes, entries);
    const offers = new Map(changes.flatMap(({ offers }) => offers.map((need) => [needTag(need), need] as const)));
    const changed = [...(await notesOn(edit.notes, offers.keys()))].map(([tag, { depth, root }]): Step => ({
      need: offers.get(tag) as Need,
      depth,
      root,
      again: true,
    }));
    if (await this.#hasNewShape(changed, edit.notes)) return 'rebuild';

    // A message that has left is a root too: a peer that still shows it has to learn what decided against it.
    const roots = changes.filter(({ matches }) => matches).map(({ stored }) => stored);
    if (changed.length + roots.length > 0) edit.notes.set(STALE, '1');
    await this.#cover(await this.#withoutGroups(changed, changes), roots, edit);
    return undefined;
  }

  /** Replaces each group by its changed members. The others are covered already, and may be many. */
  async #withoutGroups(steps: readonly Step[], changes: readonly Change[]): Promise<Step[]> {
    const result = steps.filter(({ need }) => need.kind !== 'group');
    if (result.length === steps.length) return result;
    const offering = new Map<string, StoredMessage[]>();
    for (const { stored, offers } of changes) {
      for (const { kind, key } of offers) if (kind === 'group') addTo(offering, key, stored);
    }
    const members = await resolve(this.tenant, this.reach, async (resolver) => {
      const found: Step[] = [];
      for (const { need: group, depth, root } of steps.filter(({ need }) => need.kind === 'group')) {
        const needs = await resolver.membersAmong(group.key, offering.get(group.key) ?? []);
        for (const need of needs) found.push({ need, depth, root });
      }
      return found;
    });
    return [...result, ...members];
  }

  /** Adds the dependencies of these steps and matching messages, except needs already noted at that depth or less. */
  async #cover(steps: readonly Step[], roots: readonly StoredMessage[], edit: DigestEdit): Promise<void> {
    const { scope } = this.reach;
    const noted = await notesOn(
      edit.notes,
      roots.flatMap((root) => tagsNeededBy(root, scope)),
    );
    const unknown = async (page: readonly Step[]): Promise<Step[]> => {
      const known = await notesOn(
        edit.notes,
        page.map(({ need }) => needTag(need)),
      );
      return page.filter(({ need, depth }) => depth < (known.get(needTag(need))?.depth ?? Infinity));
    };

    // Work in passes: the tenant's writes wait during a pass, and go on between two.
    let first = firstToNeed(roots, scope, (tag) => noted.get(tag)?.depth !== 1);
    for (; steps.length + first.length > 0; first = []) {
      steps = await resolve(this.tenant, this.reach, async (resolver) => {
        const walk = await resolver.walk([...steps, ...(await resolver.stepsFrom(first))], unknown);
        await this.#keep(resolver, walk, edit);
        return walk.rest;
      });
    }
  }

  async #keep(resolver: Resolver, { reached, beyond }: Walk, edit: DigestEdit): Promise<void> {
    const { notes } = edit;
    const tags = reached.map(({ step }) => needTag(step.need));
    const [noted, unmet] = await Promise.all([notesOn(notes, tags), notes.get(tags.map((tag) => UNMET.prefix + tag))]);
    for (const { step, node } of reached) {
      const { need, depth, root } = step;
      const tag = needTag(need);
      const { depth: before = Infinity, since = this.tenant.log.position } = noted.get(tag) ?? {};
      for (const { cid } of node.messages) edit.add(cid);
      if (depth < before) notes.set(tag, JSON.stringify({ depth, root, since } satisfies NeedNote));
      if (hasShape(need) && !noted.has(tag)) notes.set(SHAPE + tag, await shapeOf(resolver, need));
      const failure = root === undefined ? undefined : await missingKey(resolver, need, root);
      if (failure || unmet.has(UNMET.prefix + tag)) notes.set(...UNMET.row(tag, failure));
    }
    for (const step of beyond) notes.set(...UNMET.row(needTag(step.need), beyondDepth(step)));
  }

  /** Whether a new version may have changed the needs of messages that the log says nothing about. */
  async #hasNewShape(changed: readonly Step[], notes: Notes): Promise<boolean> {
    for (const { need } of changed) {
      if (!hasShape(need)) continue;
      const key = SHAPE + needTag(need);
      const shape = await resolve(this.tenant, this.reach, (resolver) => shapeOf(resolver, need));
      if (shape !== (await notes.get([key])).get(key)) return true;
    }
    return false;
  }
}

const hasShape = ({ kind }: Need): boolean => kind === 'protocol' || kind === 'versions';

/** A hash of what decides the needs of a protocol's messages: its versions, and whether a consent has named it. */
async function shapeOf({ txn: { facts } }: Resolver, need: Need): Promise<string> {
  const { versions, traits } = await facts.versionsUnder(need);
  const isNamed = need.kind === 'protocol' && (await facts.consents.fetch(consentsTo(need.key).key));
  const uses = (await facts.load(versions.map(({ id }) => id))).map(({ message }) =>
    JSON.stringify(message.type === 'ProtocolsConfigure' && message.descriptor.definition.uses),
  );
  const changes = uses.flatMap((each, at) => (each === uses[at - 1] ? [] : [each, at > 0 && versions[at]?.place]));
  return tagOf(JSON.stringify([[...traits].sort(), changes, ...(isNamed ? ['named'] : [])]));
}

export async function mayBeStale({ notes }: DigestEdit): Promise<boolean> {
  return (await notes.get([STALE])).size > 0;
}

/** The needs of valid matching messages that cannot be met: a context's keys, or dependencies that are too deep. */
export async function unmetNeeds({ notes }: DigestEdit): Promise<ClosureFailure[]> {
  return (await notes.list(UNMET.prefix, MAX_LISTED_FAILURES)).map(([, row]) => UNMET.decode(row));
}
