import { type Random, uuidV4 } from '../base/clock.js';
import { ReplicaError } from '../base/error.js';
import { isObject, type JsonObject } from '../base/json.js';
import { storeCorrupt } from './errors.js';
import { type Store, under } from './port.js';

/**
 * Keys that start with `!` are store-wide: `!format` here, and `!blob/` in blobs.ts. All others belong to `replica/`.
 *
 * `!format` holds the JSON object `{"version":1,"storeId":"<uuid>"}`. Every later format must keep that key and its
 * `version`, which covers the layout of all rows, so that older programs know to keep out.
 */
export const FORMAT_KEY = '!format';
const FORMAT_VERSION = 1;
/** There from the first batch of a restore until the last, which brings the format row. */
export const RESTORING_KEY = '!restoring';

/** Marks an empty store as ours, or checks that we can read a used one. The id stays with the store for life. */
export async function claimFormat(store: Store, random: Random): Promise<{ storeId: string }> {
  const isUsed = (await store.scan({ ...under(''), limit: 1 })).length > 0;
  const [row, restoring, atFormat] = await store.get([FORMAT_KEY, RESTORING_KEY, '!at-format']);
  if (row !== undefined) return readFormat(row);

  if (restoring !== undefined) {
    throw new ReplicaError('StoreIncomplete', 'A restore into this store has not finished: wait, or run it again.');
  }
  if (isUsed) {
    const content = atFormat ? 'AT Protocol state, not DWN tenants' : 'data that dwn-replica did not write';
    throw new ReplicaError('StoreForeign', `The store holds ${content}: use an empty one.`);
  }
  const storeId = uuidV4(random);
  const rows = [[FORMAT_KEY, JSON.stringify({ version: FORMAT_VERSION, storeId })]] as const;
  const absent = [FORMAT_KEY, RESTORING_KEY].map((key) => [key, undefined] as const);
  const isTaken = await (store.sharing?.writeIf(absent, rows) ?? store.write(rows));
  return isTaken ? claimFormat(store, random) : { storeId };
}

export function readFormat(row: string): { storeId: string } {
  const { version, storeId } = parseObject(row);
  if (typeof version === 'number' && version > FORMAT_VERSION) {
    throw new ReplicaError(
      'StoreFormatNewer',
      `The store has format ${version}, but this dwn-replica reads only format ${FORMAT_VERSION}: upgrade it.`,
    );
  }
  if (version !== FORMAT_VERSION || typeof storeId !== 'string') throw storeCorrupt('its format row is unreadable');
  return { storeId };
}

function parseObject(text: string): JsonObject {
  try {
    const value: unknown = JSON.parse(text);
    return isObject(value) ? value : {};
  } catch {
    return {};
  }
}
