const TIMEOUT_MS = 15_000;

export class Refused extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

/** Calls an admin route. Paths are relative to `/admin/`, and the token travels only in a header. */
export async function ask<T>(
  token: string,
  method: 'GET' | 'POST',
  path: string,
  query: Record<string, string>,
): Promise<T> {
  const response = await fetch(`${path}?${new URLSearchParams(query)}`, {
    method,
    headers: { authorization: `Bearer ${token}` },
    redirect: 'error',
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  if (response.ok) return (await response.json()) as T;
  // The body may not be JSON, if a proxy answered.
  const { error } = (await response.json().catch(() => ({}))) as { error?: string };
  throw new Refused(response.status, error ?? `The answer was HTTP ${response.status}.`);
}
