/** The id under which this replica's updates appear in version vectors. */
import { uuidV4 } from '../base/clock.js';
import type { Write } from '../message/types.js';
import { tagOf, type Tenant } from '../replica/index.js';
import { DEVICE_ID_CHARS, WRITER_ID_CHARS, writerOf } from '../rules/version-vector.js';

/** A random text for each opening of a store. Copies of a store share all that is in it, but not this. */
const openings = new WeakMap<Tenant, string>();

/**
 * This replica's writer id for one record. Ids differ between records, so they do not show which device wrote what.
 * A device's later writes cover its earlier ones, so it takes another id while a head that it spares has its usual one.
 */
export function writerId(tenant: Tenant, recordId: string, spares: readonly Write[]): string {
  const opening = openings.get(tenant) ?? uuidV4(tenant.services.random);
  openings.set(tenant, opening);
  const { streamId, epoch } = tenant.header;
  for (let count = 0; ; count++) {
    const device = tagOf(`${streamId} ${epoch} ${recordId} ${count}`).slice(0, DEVICE_ID_CHARS);
    if (spares.some((head) => writerOf(head)?.startsWith(device))) continue;
    return (device + tagOf(opening + device)).slice(0, WRITER_ID_CHARS);
  }
}
