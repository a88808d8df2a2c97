// What both processes of live.js share.
import { CHAT } from './chat.js';

/** By the system's monotonic clock, which is the same in every process. */
export const nowMs = () => Number(process.hrtime.bigint()) / 1e6;

/** Posts a message to a thread. */
export async function timedWrite(replica, { parentContextId, data }) {
  const atMs = nowMs();
  const { recordId } = await replica.write({ protocol: CHAT, protocolPath: 'thread/message', parentContextId, data });
  return { recordId, atMs };
}
