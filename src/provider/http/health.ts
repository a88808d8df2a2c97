import { type Store, under } from '../../store/port.js';

const TIMEOUT_MS = 3_000;

/** Makes a health check that reports what is wrong with the store. Concurrent probes share one read. */
export function storeProbe(store: Store, onError: (error: unknown) => void): () => Promise<string | undefined> {
  let asking: Promise<string | undefined> | undefined;
  const ask = (): Promise<string | undefined> =>
    new Promise((resolve) => {
      const timer = setTimeout(resolve, TIMEOUT_MS, 'The store does not answer.').unref();
      store
        .scan({ ...under('!format'), limit: 1 })
        .then(
          (rows) => resolve(rows.length > 0 ? undefined : 'The store has lost its data.'),
          (error: unknown) => {
            onError(error);
            resolve('The store fails.');
          },
        )
        .finally(() => clearTimeout(timer));
    });
  return () => (asking ??= ask().finally(() => (asking = undefined)));
}
