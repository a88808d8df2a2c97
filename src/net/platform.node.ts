/** Both load on first use: many commands never call out, and `ws` alone would be a tenth of their start. */
import type * as Http from './http.node.js';
import type * as Sockets from './websocket.node.js';

let http: typeof Http | undefined;
let sockets: typeof Sockets | undefined;

export const sendRequest: typeof Http.sendRequest = async (...args) =>
  (http ??= await import('./http.node.js')).sendRequest(...args);

export const openSocket: typeof Sockets.openSocket = async (...args) =>
  (sockets ??= await import('./websocket.node.js')).openSocket(...args);
