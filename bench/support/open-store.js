// Prints how long a new process takes to open a folder and give its tenant's root.
import { openReplica } from '../../dist/index.js';
import { owner } from './chat.js';

const start = performance.now();
const replica = await openReplica({ identity: owner.identity, location: process.argv[2] });
const { root } = await replica.status();
console.log(JSON.stringify({ ms: performance.now() - start, root }));
await replica.close();
