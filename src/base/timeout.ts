import { onAbort } from './abort.js';
import type { Clock } from './clock.js';
import { ReplicaError } from './error.js';

/** Runs `task` with a signal that aborts with `signal`, or when the time is up. */
export async function withTimeout<T>(
  clock: Clock,
  limitMs: number,
  signal: AbortSignal,
  task: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  signal.throwIfAborted();
  const limited = new AbortController();
  const cancel = clock.after(limitMs, () =>
    limited.abort(new ReplicaError('NetworkTimeout', `No answer came in ${limitMs / 1000} s.`, { transient: true })),
  );
  const stopListening = onAbort(signal, () => limited.abort(signal.reason));
  try {
    return await task(limited.signal);
  } finally {
    cancel();
    stopListening();
  }
}
