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
  const abort = (): void => own.abort(parent?.reason);
  parent?.addEventListener('abort', abort);
  try {
    return await call(own);
  } finally {
    parent?.removeEventListener('abort', abort);
    own.abort();
  }
}
