/** What a back end says about damage that it has found. `replica/heal/` acts on it. */
import { type Damage, type KeyRange, under } from './port.js';
import { JsonTable } from './table.js';
import { StoreTable } from './tables.js';

export const EVERY_KEY: KeyRange = { gte: '', lt: '\x7f\x7f' };

export const overlaps = (range: KeyRange, prefix: string): boolean => range.lt > prefix && range.gte < under(prefix).lt;

/** The damage that no host has acted on yet. It is stored, so that neither a crash nor a backup forgets it. */
export const FOUND = new JsonTable<Damage>(StoreTable.damageFound);

/** What opening a folder may give up: the `damaged` parts of files, or also whole files that are `missing`. */
export type Salvage = 'damaged' | 'missing';
