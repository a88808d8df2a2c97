/** What apps use on top of the agent. `new Web5({ agent, connectedDid })` reaches no host of its own accord. */
import './gateway.js';

export { Web5 } from '@web5/api';
