export { hostAcceptance } from './acceptance/host.js';
export { runSeed } from './run.js';
export { simulate } from './world.js';
export { storeAcceptance, type StoreCheck } from './acceptance/store.js';

export type { SeedReport, SimulatedLink, SimulatedNode, Snapshot, World } from './interface.js';
export type { StorePlace } from './acceptance/store-row-checks.js';
