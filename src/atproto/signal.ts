import { onAbort } from '../base/abort.js';
import type { Clock } from '../base/clock.js';
import { timedOut } from '../net/failures.js';

/**
 * Runs a call under a child signal, which aborts with the parent and also when the call ends. That frees a connection
 * whose body was not read to its end. `AbortSignal.any` would leak a reference per call in the parent.
 */
export async function withOwnSignal<T>(
  parent: AbortSignal | undefined,
  call: (own: AbortController) => Promise<T>,
): Promise<T> {
  parent?.throwIfAborted();
  const own = new AbortController();
  const stopListening = parent && onAbort(parent, () => own.abort(parent.reason));
  try {
    return await call(own);
  } finally {
    stopListening?.();
    own.abort();
  }
}

/** Like `withOwnSignal`, with a time limit for the call to the service at `url`. */
export function withDeadline<T>(
  { clock, signal }: { readonly clock: Clock; readonly signal: AbortSignal },
  url: string,
  limitMs: number,
  call: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  return withOwnSignal(signal, (own) =>
    call(own.signal).finally(clock.after(limitMs, () => own.abort(timedOut(new URL(url), limitMs)))),
  );
}
