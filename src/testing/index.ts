export { hostAcceptance } from './host-acceptance.js';
export { runSeed } from './run.js';
export { simulate } from './world.js';
export { storeAcceptance } from './store-acceptance.js';

export type { StoreCheck, StorePlace } from './store-acceptance.js';
export type { SeedReport, SimulatedLink, SimulatedNode, Snapshot, World } from './interface.js';
