import fc from 'fast-check';
import { base32z } from 'multiformats/bases/base32';
import { base58btc } from 'multiformats/bases/base58';
import { expect, test } from 'vitest';
import { toBase64Url } from '../../src/base/platform.js';
import { fromBase58, keyFromZBase32, toBase58 } from '../../src/identity/digits.js';

test('base 58 is that of multiformats', () => {
  const bytes = fc.uint8Array({ minLength: 1, maxLength: 70, size: 'max' }).filter(([first]) => first > 0);
  fc.assert(
    fc.property(bytes, (bytes) => {
      expect(toBase58(bytes)).toBe(base58btc.baseEncode(bytes));
      expect(fromBase58(base58btc.baseEncode(bytes))).toEqual(bytes);
    }),
  );
  for (const text of ['', '12', '20', '2O', '2I', '2l', '2 ', '2\n']) expect(fromBase58(text)).toBeUndefined();
});

test('z-base-32 is that of multiformats', () => {
  const key = fc.uint8Array({ minLength: 32, maxLength: 32 });
  const isRead = (key) => void expect(keyFromZBase32(base32z.baseEncode(key))).toEqual(key);
  fc.assert(fc.property(key, isRead), { examples: [[new Uint8Array(32)]] });
  for (const end of ['y', 'yb', 'ly', 'yyy']) expect(keyFromZBase32('y'.repeat(50) + end)).toBeUndefined();
});

test("base64url in a browser without `toBase64` is Node's", () => {
  fc.assert(
    fc.property(fc.uint8Array(), (bytes) => {
      const without = Object.defineProperty(bytes.slice(), 'toBase64', { value: undefined });
      expect(toBase64Url(without)).toBe(Buffer.from(bytes).toString('base64url'));
    }),
  );
});
