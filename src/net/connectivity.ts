/** The browser's online state. Other platforms have no such events, and never count as offline. */

export const OFFLINE = 'this device is offline';

export const isOffline = (): boolean => (globalThis.navigator as Navigator | undefined)?.onLine === false;

export function onConnectivity(event: 'online' | 'offline', listener: () => void): () => void {
  const scope = globalThis as Partial<EventTarget>;
  scope.addEventListener?.(event, listener);
  return () => scope.removeEventListener?.(event, listener);
}
