export { openPostgresStore } from './store.node.js';

export type { Store } from '../port.js';
