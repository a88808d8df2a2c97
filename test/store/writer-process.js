// A store in a process of its own, which a test can limit or kill. It runs each call that it is sent.
import { openStore } from '../../dist/store/open.js';

let store;
process.on('message', async ({ id, method, argument }) => {
  try {
    if (method === 'open') store = await openStore(argument);
    process.send({ id, value: method === 'open' ? undefined : await store[method](argument) });
  } catch ({ code, message }) {
    process.send({ id, error: { code, message } });
  }
});
process.send({ id: 0 });
