export { sendRequest } from './http/http.js';
export { openSocket } from './socket/websocket.js';
