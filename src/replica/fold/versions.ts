/** Keeps a protocol's list of versions and its traits up to date, and asks for the re-evaluations that follow. */
import { slices } from '../../base/lists.js';
import type { Configure } from '../../message/types.js';
import type { Placed } from '../../rules/fold/facts.js';
import { versionsOf } from '../../rules/fold/needs.js';
import { keyOf, type Place, START } from '../../rules/fold/place.js';
import { Trait, type Traits, traitsOf } from '../../rules/protocol.js';
import { dependencyTag } from '../storage/layout.js';
import type { StoredMessage } from '../storage/stored-message.js';
import type { Transaction } from '../storage/transaction.js';
import { reevaluateLateArrivals } from './late-arrivals.js';

/** A definition may be large, so only this many are parsed at once. */
const VERSIONS_AT_ONCE = 8;

/** Lists a version at `place`, or without one takes it off the list. */
export async function placeVersion(
  txn: Transaction,
  { id, state }: StoredMessage,
  message: Configure,
  place?: Place,
): Promise<void> {
  const { definition } = message.descriptor;
  const { protocol } = definition;
  const before = await txn.facts.fetchProtocol(protocol, state.owner);
  const versions = before.versions.filter((other) => other.id !== id);
  if (place !== undefined)
    versions.splice(versions.findLastIndex((other) => other.place < place) + 1, 0, { id, place });
  if (versions.length === before.versions.length) return;

  const traits = place === undefined ? await traitsOfAll(txn, versions) : traitsOf([definition], before.traits);
  txn.facts.setProtocol(protocol, state.owner, { versions, traits });
  for (const newest of [before.versions.at(-1), versions.at(-1)]) if (newest) txn.stale.add(newest.id);

  // Earlier messages may have waited for the first version, and traits hold for all time.
  const reachesBack =
    versions[0]?.id !== before.versions[0]?.id ||
    (traits !== before.traits && haveChanged(before.traits, traits, state.owner !== undefined));
  const tag = dependencyTag(versionsOf(protocol, state.owner));
  txn.reevaluate(tag, reachesBack ? START : keyOf(message));
  reevaluateLateArrivals(txn, tag, keyOf(message));
}

/** Reads the definitions past the transaction's cache, which would keep them all in memory. */
async function traitsOfAll({ rows, touched }: Transaction, versions: readonly Placed[]): Promise<Traits> {
  let traits: Traits = new Map();
  for (const some of slices(versions, VERSIONS_AT_ONCE)) {
    const committed = await rows.messages(some.map(({ id }) => id));
    for (const [at, { id }] of some.entries()) {
      const message = (committed[at] ?? touched.get(id)?.stored)?.message;
      if (message?.type === 'ProtocolsConfigure') traits = traitsOf([message.descriptor.definition], traits);
    }
  }
  return traits;
}

function haveChanged(before: Traits, after: Traits, isInOwnersRealm: boolean): boolean {
  for (const [path, flags] of before) if ((after.get(path) ?? flags) !== flags) return true;
  // An owner's root roles are in its realm from the start.
  return isInOwnersRealm && rootRolesOf(before) !== rootRolesOf(after);
}

const rootRolesOf = (traits: Traits): string =>
  String([...traits].filter(([path, flags]) => flags & Trait.role && !path.includes('/')).sort());
