import { onAbort } from '../base/abort.js';
import type { Clock } from '../base/clock.js';
import { timedOut } from '../net/failures.js';

/**
 * Runs a call under a signal of its own, which aborts with a long-lived one, and in any case afterwards: that frees a
 * connection whose body was not read to its end. `AbortSignal.any` would leave a trace of each call in the parent.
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

/** The same for a call to the service at `url`, which must end in time. */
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
