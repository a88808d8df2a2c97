export const MAX_FRAME_BYTES = 16 * 1024 * 1024;
/** The header limit. It is large because a DWN's reply travels in `dwn-response` when the body is record data. */
export const MAX_HEADER_BYTES = 1024 * 1024;
export const MAX_REDIRECTS = 5;
/** The time limit for name look-up, TCP and TLS together; for a WebSocket, its handshake too. */
export const CONNECT_TIMEOUT_MS = 15_000;
/** How long an HTTP exchange may wait for the server with no byte moving. */
export const IDLE_TIMEOUT_MS = 120_000;
export const HEARTBEAT_INTERVAL_MS = 10_000;
/** A socket is dead after this many intervals in a row without a byte from the other end. */
export const MAX_SILENT_HEARTBEATS = 4;
/** How long a closing WebSocket waits for the other end to agree. */
export const CLOSE_TIMEOUT_MS = 2_000;
