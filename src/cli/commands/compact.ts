import { join } from 'node:path';
import { bytesIn } from '../../store/level/folder.node.js';
import { shownLocation } from '../../store/location.js';
import { quote } from '../../base/error.js';
import { ask, hasStore } from '../folder/ask.js';
import type { DataFlags } from '../io/terminal.js';
import { printResult } from '../io/terminal.js';
import { count } from '../io/terminal.js';

export interface CompactFlags extends DataFlags {
  readonly full?: boolean;
}

export async function compact(flags: CompactFlags): Promise<void> {
  const { data, full } = flags;
  const measure = async (): Promise<number | null> =>
    (await hasStore(data)) ? bytesIn(join(data, 'store'), /\.(ldb|log)$/) : null;
  const bytesBefore = await measure();
  await ask(data, { topic: 'compact', full }, () => Promise.resolve());
  const bytesAfter = await measure();
  const sizes =
    bytesBefore === null || bytesAfter === null
      ? ''
      : `: its rows took ${count(bytesBefore, 'byte')}, and now take ${count(bytesAfter, 'byte')}`;
  await printResult(flags, { bytesBefore, bytesAfter }, [`Compacted ${quote(shownLocation(data))}${sizes}.`]);
}
