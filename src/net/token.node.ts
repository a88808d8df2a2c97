import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';

export function hasToken({ headers }: IncomingMessage, tokens: readonly (string | undefined)[]): boolean {
  const [, given] = /^Bearer +(\S+)$/i.exec(headers.authorization ?? '') ?? [];
  const hash = (text: string): Buffer => createHash('sha256').update(text).digest();
  return given !== undefined && tokens.some((token) => token && timingSafeEqual(hash(token), hash(given)));
}
