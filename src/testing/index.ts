export { hostAcceptance } from './acceptance/host.js';
export { runSeed } from './run.js';
export { simulate } from './world.js';
export { storeAcceptance } from './acceptance/store.js';

export type { StoreCheck, StorePlace } from './acceptance/store.js';
export type { SeedReport, SimulatedLink, SimulatedNode, Snapshot, World } from './interface.js';
