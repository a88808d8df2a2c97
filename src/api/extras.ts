/**
 * What few apps use, and none without a network. Browsers load it on demand, through `#api/platform`. It is one module,
 * because bundlers cut the first script into more pieces for each further one, and pieces compress less well.
 */
export { sessionWithListServer } from '../bridge/server-session.js';
export { Participant } from '../delivery/client/participant.js';
export { Delegator } from './sharing/delegation.js';
