import { onAbort } from './abort.js';
import { messageOf, ReplicaError } from './error.js';

/** Code that a bundler puts in a script of its own, which a browser fetches when it is first needed. */
export class OnDemand<Module> {
  constructor(
    private readonly importIt: () => Promise<Module>,
    public loaded?: Module,
  ) {}

  /** `purpose` ends the sentence "The script that is needed to …". After a failure, the next call tries again. */
  async load(purpose: string, signal?: AbortSignal): Promise<Module> {
    if (this.loaded) return this.loaded;
    signal?.throwIfAborted();
    return new Promise((resolve, reject) => {
      // An import cannot be aborted, and must not hold up a `close`.
      const stopListening = signal && onAbort(signal, () => reject(signal.reason as Error));
      const failed = (cause: unknown): void => {
        const advice = 'If that lasts while online, reload the page.';
        const message = `The script that is needed to ${purpose} did not load. ${advice} (${messageOf(cause)})`;
        reject(new ReplicaError('ScriptUnavailable', message, { transient: true, cause }));
      };
      void this.importIt()
        .then((module) => resolve((this.loaded = module)), failed)
        .finally(stopListening);
    });
  }
}
