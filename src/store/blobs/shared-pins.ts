/**
 * Keeps one process from removing a blob that another is reading, or is about to refer to.
 *
 *     !shared/pin/<blobId>/<uuid>   until when the pin holds, in ms since 1970, unless it is renewed
 *     !shared/doom/<blobId>         a uuid: someone is removing the blob, and each of their writes expects this row
 *
 * A reader writes its pin, and then deletes any doom row. A remover writes the doom row, and then looks for pins. So at
 * least one of them sees the other, and neither ever waits.
 */
import { uuidV4 } from '../../base/clock.js';
import { ReplicaError } from '../../base/error.js';
import { StoreTable } from '../tables.js';
import type { Processes } from '../cluster/leases.js';
import { succeeds } from '../errors.js';
import { type Batch, under } from '../port.js';
import { storeRewound } from '../rewind.js';

const PIN_MS = 3_600_000;
const RENEW_MS = PIN_MS / 6;
const PINS_LOOKED_AT = 20;

const pinsOf = (blobId: string): string => `${StoreTable.pin}${blobId}/`;
const doomKey = (blobId: string): string => `${StoreTable.doom}${blobId}`;

export interface SharedPin {
  /** Throws if this process stalled for so long that the pin may have expired, or if the store may have lost it. */
  confirm(): void;
  release(): Promise<void>;
}

export async function pinShared(cluster: Processes, blobId: string): Promise<SharedPin> {
  const { store, clock, random } = cluster;
  const key = pinsOf(blobId) + uuidV4(random);
  const era = store.sharing?.era;
  let until = 0;
  let cancel = (): void => {};
  const extend = async (): Promise<void> => {
    const next = clock.now() + PIN_MS;
    await store.write([[key, String(next)]]);
    until = next;
  };
  const holds = (): boolean => clock.now() < until - RENEW_MS;
  const renewLater = (): void => {
    const renew = (): void => void (holds() && (renewLater(), extend().catch(() => undefined)));
    cancel = clock.after(RENEW_MS, renew, { background: true });
  };

  await extend();
  await replaceDoom(cluster, blobId, undefined);
  renewLater();
  return {
    confirm() {
      if (store.sharing?.era !== era) throw storeRewound();
      if (holds()) return;
      throw new ReplicaError('StoreUnavailable', 'The store was out of reach for too long.', { transient: true });
    },
    release: () => (cancel(), store.write([[key, undefined]])),
  };
}

/** Writes a batch of a removal. Throws `StoreConflict` if the blob has been pinned since, or another removes it. */
export type Removal = (batch: Batch, options?: { isLast: boolean }) => Promise<void>;

/** Starts to remove a blob. Resolves to `undefined` if the blob is pinned. */
export async function beginRemoval(cluster: Processes, blobId: string): Promise<Removal | undefined> {
  const { store, clock, random } = cluster;
  const doom = [doomKey(blobId), uuidV4(random)] as const;
  const write: Removal = (batch, options) =>
    cluster.writeIf([doom], options?.isLast ? [...batch, [doom[0], undefined]] : batch);

  await replaceDoom(cluster, blobId, doom[1]);
  for (;;) {
    const pins = await store.scan({ ...under(pinsOf(blobId)), limit: PINS_LOOKED_AT });
    if (pins.length === 0) return write;
    const lapsed = pins.filter(([, until]) => Number(until) < clock.now()).map(([key]) => [key, undefined] as const);
    const isPinned = lapsed.length < pins.length;
    await write(lapsed, { isLast: isPinned });
    if (isPinned) return undefined;
  }
}

async function replaceDoom(cluster: Processes, blobId: string, doom: string | undefined): Promise<void> {
  const key = doomKey(blobId);
  for (;;) {
    const [before] = await cluster.store.get([key]);
    if (before === doom || (await succeeds(cluster.writeIf([[key, before]], [[key, doom]])))) return;
  }
}
