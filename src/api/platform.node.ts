import { OnDemand } from '../base/on-demand.js';
import * as all from './extras.js';

/** There is no download to spare, and a simulation must not wait for a file. */
export const extras = new OnDemand(() => Promise.resolve(all), all);
