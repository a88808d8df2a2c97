import fc from 'fast-check';
import { expect, test } from 'vitest';
import { toBase64Url } from '../../src/base/platform.js';

test("base64url in a browser without `toBase64` is Node's", () => {
  fc.assert(
    fc.property(fc.uint8Array(), (bytes) => {
      const without = Object.defineProperty(bytes.slice(), 'toBase64', { value: undefined });
      expect(toBase64Url(without)).toBe(Buffer.from(bytes).toString('base64url'));
    }),
  );
});
