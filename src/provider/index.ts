import { openHost, type StorageOptions } from '../api/host.js';
import { checkServeOptions, type Provider, serveHost, type ServeOptions } from './serve.js';

export type { Provider } from './serve.js';

export interface ProviderOptions extends StorageOptions, ServeOptions {}

/** Serves tenants over HTTP and WebSocket, until it is closed. */
export async function startProvider(options: ProviderOptions): Promise<Provider> {
  checkServeOptions(options);
  const host = await openHost(options);
  try {
    const { url, did, close } = await serveHost(host, options);
    return { url, did, close: () => close().finally(() => host.close()) };
  } catch (error) {
    await host.close();
    throw error;
  }
}
