/** What a disk holds at one moment, worked out without the engine's indexes, logs or digests. */
import { concatBytes, toHex, utf8 } from '../../base/bytes.js';
import { required } from '../../base/error.js';
import { sha256 } from '../../crypto/hash.js';
import type { Operation } from '../../message/types.js';
import type { StoredMessage } from '../../replica/index.js';
import { matchesScope, type SyncScope } from '../../rules/scope.js';

export class Contents {
  readonly byCid: ReadonlyMap<string, StoredMessage>;
  readonly #views = new Map<SyncScope, View>();

  constructor(readonly byKey: ReadonlyMap<string, StoredMessage>) {
    this.byCid = new Map(Array.from(byKey.values(), (stored) => [stored.cid, stored]));
  }

  get all(): StoredMessage[] {
    return [...this.byKey.values()];
  }

  within(scope: SyncScope): View {
    const view = this.#views.get(scope) ?? new View(this.#servedIn(scope));
    this.#views.set(scope, view);
    return view;
  }

  #servedIn(scope: SyncScope): StoredMessage[] {
    const origins = new Map<string, Operation>();
    for (const { message } of this.all) if (message.type === 'RecordsWrite') origins.set(message.recordId, message);
    const subjectOf = (message: Operation): Operation =>
      message.type === 'RecordsDelete' ? (origins.get(message.recordId) ?? message) : message;
    return this.all.filter(({ served, message }) => served && matchesScope(scope, subjectOf(message)));
  }
}

/** The served messages of one scope. */
export class View {
  #root: string | undefined;

  constructor(readonly served: readonly StoredMessage[]) {}

  get root(): string {
    return (this.#root ??= toHex(hashOf(this.served.map(leafOf), 0)));
  }

  /** A live write whose data is not there. */
  get lacking(): StoredMessage | undefined {
    return this.served.find(lacksData);
  }

  /** The first message that the two do not show alike, in words. */
  differenceFrom(other: View, shownAs = statusWithData): string | undefined {
    const [ours, theirs] = [this, other].map(
      ({ served }) => new Map(served.map((stored) => [stored.cid, shownAs(stored)])),
    );
    const { cid } = [...this.served, ...other.served].find(({ cid }) => ours?.get(cid) !== theirs?.get(cid)) ?? {};
    return cid && `${cid} is ${ours?.get(cid) ?? 'not served'} here, and ${theirs?.get(cid) ?? 'not served'} there`;
  }
}

export const lacksData = ({ isHead, message, hasData, isWithheld }: StoredMessage): boolean =>
  isHead && message.type === 'RecordsWrite' && !hasData && !isWithheld;

const statusWithData = (stored: StoredMessage): string =>
  lacksData(stored) ? 'live without data' : stored.state.status;

// The digest as spec/digest.md defines it.
const KEY_BITS = 256;
const EMPTY: Uint8Array[] = [new Uint8Array(32)];
while (EMPTY.length <= KEY_BITS) {
  const below = required(EMPTY[0], 'an empty hash');
  EMPTY.unshift(sha256(concatBytes(below, below)));
}

interface Leaf {
  readonly key: Uint8Array;
  readonly cid: string;
}

const leafOf = ({ cid }: StoredMessage): Leaf => ({ key: sha256(cid), cid });

function hashOf(leaves: readonly Leaf[], depth: number): Uint8Array {
  const [first, second] = leaves;
  if (!first) return required(EMPTY[depth], 'an empty hash');
  if (!second) return sha256(concatBytes(new Uint8Array(1), first.key, utf8(first.cid)));
  const side = (bit: number): Leaf[] =>
    leaves.filter(({ key }) => (((key[depth >> 3] ?? 0) >> (7 - (depth & 7))) & 1) === bit);
  return sha256(concatBytes(hashOf(side(0), depth + 1), hashOf(side(1), depth + 1)));
}
