// Writes, updates and deletes records of its own, and says what it tries and what has been acknowledged.
import { createHash, randomInt, randomUUID } from 'node:crypto';

/** Inline, in one row, and in several files and batches. */
const SIZES = [...Array(36).fill(50), 40_000, 40_000, 300_000, 2_500_000];

/** The bytes follow from their label, so that whoever reads them can tell that they are whole. */
export const dataOf = (label) =>
  Buffer.concat([
    Buffer.from(`${label}\n`),
    createHash('shake128', { outputLength: Number(label.split(' ')[2]) })
      .update(label)
      .digest(),
  ]);

export const DELETED = Infinity;

/**
 * `door` has the library's `write`, `update` and `delete`. `tell` gets `{ name, version, isAcknowledged }` before and
 * after each call. It stops at the first call that fails.
 */
export async function scribble(door, tell, goesOn) {
  const records = [];
  while (await goesOn()) {
    const isNew = records.length === 0 || randomInt(10) < 6;
    const [record] = isNew ? [{ name: randomUUID(), version: 0 }] : records.splice(randomInt(records.length), 1);
    const { name, recordId } = record;
    const version = !isNew && randomInt(3) === 0 ? DELETED : record.version + 1;
    const data = version === DELETED ? undefined : dataOf(`${name} ${version} ${SIZES[randomInt(SIZES.length)]}`);

    await tell({ name, version, isAcknowledged: false });
    const written = await (isNew
      ? door.write({ data })
      : data
        ? door.update(recordId, { data })
        : door.delete(recordId));
    await tell({ name, version, isAcknowledged: true });
    if (data) records.push({ name, version, recordId: written.recordId });
  }
}
