/** The work of healing, which browsers load on demand through `#replica/platform`, as one script. */
export { healBlob, releaseStrayBlobs } from './data.js';
export { markTenants, rebuildMarked } from './marks.js';
export { beginRebuild, continueRebuild } from './rebuild.js';
export { scrub } from './scrub.js';
