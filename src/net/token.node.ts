import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { optionInvalid } from '../base/error.js';

export type TokenKind = 'admin' | 'metrics';
export type Tokens = { readonly adminToken?: string; readonly metricsToken?: string };

const MIN_TOKEN_CHARS = 16;

export function checkTokens({ adminToken, metricsToken }: Tokens): void {
  for (const token of [adminToken, metricsToken]) {
    if (token === undefined || (/^[!-~]+$/.test(token) && token.length >= MIN_TOKEN_CHARS)) continue;
    const why = `A token must be at least ${MIN_TOKEN_CHARS} characters of ASCII, with no spaces.`;
    throw optionInvalid(why);
  }
}

/** Whether the request has a token of this kind. The admin token is also valid for the metrics. */
export function hasToken({ headers }: IncomingMessage, { adminToken, metricsToken }: Tokens, kind: TokenKind): boolean {
  const [, given] = /^Bearer +(\S+)$/i.exec(headers.authorization ?? '') ?? [];
  const hash = (text: string): Buffer => createHash('sha256').update(text).digest();
  const tokens = kind === 'admin' ? [adminToken] : [adminToken, metricsToken];
  return given !== undefined && tokens.some((token) => token && timingSafeEqual(hash(token), hash(given)));
}
