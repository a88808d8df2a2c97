import { OnDemand } from '../base/on-demand.js';
import type * as reopening from './reopening.js';

export const extras = new OnDemand(() => import('./extras.js'));

/** Browsers have no database that could go back in time. */
export const ReopeningCore: typeof reopening.ReopeningCore | undefined = undefined;
