/** `npm start`. The build does not exist until the first import has run, so the second one is dynamic. */
import './ready.js';

const { runMain } = await import('../dist/cli/run.js');
const { demo } = await import('../dist/cli/commands/demo.js');
await runMain(demo);
