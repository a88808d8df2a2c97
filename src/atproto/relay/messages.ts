/** The messages that a relay sends. Only known fields are copied, so that nobody can spread unsigned data. */
import type { JsonObject } from '../../base/json.js';
import type { Status } from '../firehose/status.js';
import { writeCar } from '../repo/car.js';
import type { Head } from './account.js';

export interface Message {
  readonly type: '#commit' | '#sync' | '#account' | '#identity';
  /** The payload, without `seq`. */
  readonly body: JsonObject;
}

const DATETIME = /^[1-9]\d{3}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,9})?Z$/;

/** The upstream's time, unless strict clients would refuse the whole message for its form. */
export function timeOf(given: unknown, now: number): string {
  const isSound =
    typeof given === 'string' && DATETIME.test(given) && new Date(given).toJSON()?.startsWith(given.slice(0, 19));
  return isSound ? given : new Date(now).toISOString();
}

/** Builds the outgoing `#commit` from a verified payload. */
export function commitMessage(payload: JsonObject, time: string): Message {
  const { repo, rev, since = null, commit, blocks, prevData } = payload;
  const ops = (payload.ops as JsonObject[]).map(({ action, path, cid = null, prev }) =>
    prev ? { action, path, cid, prev } : { action, path, cid },
  );
  const body = { repo, rev, since, commit, blocks, ops, time, rebase: false, tooBig: false, blobs: [] };
  return { type: '#commit', body: prevData ? { ...body, prevData } : body };
}

export function syncMessage(did: string, { rev, cid, block }: Head, time: string): Message {
  return { type: '#sync', body: { did, rev, time, blocks: writeCar(cid, [[cid, Buffer.from(block, 'base64url')]]) } };
}

export function accountMessage(did: string, { active, status }: Status, time: string): Message {
  return { type: '#account', body: { did, time, active, ...(status !== undefined && { status }) } };
}

export function identityMessage(did: string, handle: string | undefined, time: string): Message {
  return { type: '#identity', body: { did, time, ...(handle !== undefined && { handle }) } };
}
