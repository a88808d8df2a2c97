import { randomBytes } from 'node:crypto';
import { readdirSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { collect } from '../../src/base/bytes.js';
import { sorted } from '../../src/cli/commands/export.js';
import { readLines, SHORT_LINE_BYTES } from '../../src/cli/io/lines.js';
import { MAX_LINE_BYTES } from '../../src/cli/io/long-line.js';
import { asUtf8 } from '../../src/cli/io/text.js';
import { alice, write } from '../support/cast.js';
import { tempFolder } from '../support/cli.js';

const folder = tempFolder();

async function* inPieces(bytes, sizes) {
  for (let at = 0, turn = 0; at < bytes.length; turn++) yield bytes.subarray(at, (at += sizes[turn % sizes.length]));
}

/** Each line as `[number, message, data]`, or `[number, code]`. */
async function read(input, sizes = [65_536]) {
  const found = [];
  for await (const lines of readLines(asUtf8(inPieces(Buffer.from(input), sizes)), folder)) {
    for (const { number, content, scratch } of lines) {
      const data =
        scratch && content.data ? Buffer.from(await collect(content.data)).toString('base64url') : content.data;
      found.push(content.code ? [number, content.code] : [number, content.message, data]);
      await scratch?.close();
    }
  }
  return found;
}

const SPELLINGS = [
  (bytes) => `"${bytes.toString('base64url')}"`,
  (bytes) => `"${bytes.toString('base64')}"`,
  (bytes) => `"${bytes.toString('base64').replaceAll('/', '\\/')}"`,
  (bytes) => `"${bytes.toString('base64').replaceAll('+', '\\u002B').replaceAll('=', '\\u003d')}"`,
  (bytes) => JSON.stringify(bytes.toString('base64').replace(/.{1,76}/g, '$&\r\n')),
];
const ENCODINGS = [
  (text) => Buffer.from(text),
  (text) => Buffer.from(`\ufeff${text}`),
  (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
];
// It looks like the data wherever it can.
const message = { data: 'inner', 'x,"data":': '日本 🙂 \\', list: [{ data: '"data":"' }] };

const spelling = (size, pieces) =>
  fc.record({
    size,
    sizes: fc.array(pieces, { minLength: 1, maxLength: 4 }),
    spell: fc.constantFrom(...SPELLINGS),
    encode: fc.constantFrom(...ENCODINGS),
    newline: fc.constantFrom('\n', '\r\n'),
    isDataFirst: fc.boolean(),
    hasLastNewline: fc.boolean(),
  });

async function readsLikeACleanFile({ size, sizes, spell, encode, newline, isDataFirst, hasLastNewline }) {
  const data = randomBytes(size);
  const fields = [`"message": ${JSON.stringify(message)}`, `"data" : ${spell(data)}`];
  const line = `{ ${(isDataFirst ? fields.reverse() : fields).join(', ')} }`;
  const text = ['{"message":1,"data":null}', '', ' \t', line].join(newline) + (hasLastNewline ? newline : '');
  const [first, [number, parsed, given], ...rest] = await read(encode(text), sizes);
  expect([first, number, parsed, rest]).toEqual([[1, 1, undefined], 4, message, []]);
  expect(given === data.toString('base64url')).toBe(true);
}

test('short lines read the same however they were saved, and however they arrive', () =>
  fc.assert(
    fc.asyncProperty(spelling(fc.integer({ min: 1, max: 200 }), fc.integer({ min: 1, max: 9 })), readsLikeACleanFile),
  ));

test('so do long lines, which leave no file behind', async () => {
  const size = fc.integer({ min: SHORT_LINE_BYTES, max: SHORT_LINE_BYTES + 2 });
  await fc.assert(fc.asyncProperty(spelling(size, fc.integer({ min: 3_000, max: 30_000 })), readsLikeACleanFile), {
    numRuns: 20,
  });
  expect(readdirSync(folder)).toEqual([]);
});

test('a bad line is named, and the next one is read', async () => {
  const long = 'A'.repeat(SHORT_LINE_BYTES);
  const cases = [
    ['{"message":', 'LineNotJson'],
    ['[]', 'LineWithoutMessage'],
    ['{"descriptor":{}}', 'LineWithoutMessage'],
    ['{"message":{},"data":7}', 'DataEncodingInvalid'],
    ['{"message":"\xe9"}', 'LineNotUtf8'],
    [`{"message":{},"data":"${long}`, 'LineNotJson'],
    [`{"message":{},"data":"${long}*AAA"}`, 'DataEncodingInvalid'],
    [`{"message":{},"data":"${long}AA==AAAA"}`, 'DataEncodingInvalid'],
    [`{"message":{},"data":"${long}\\x"}`, 'DataEncodingInvalid'],
    [`{"message":"${'A'.repeat(MAX_LINE_BYTES)}"}`, 'LineTooLong'],
  ];
  const input = Buffer.from([...cases.map(([line]) => line), '{"message":1}'].join('\n'), 'latin1');
  expect(await read(input)).toEqual([...cases.map(([, code], at) => [at + 1, code]), [11, 1, undefined]]);
});

test('a message that was signed with U+FFFD is read, and one that got it from bad bytes is not', async () => {
  const [signed, other] = ['\ufffd', '\xe9'].map((name) => write(alice, 1, undefined, { tags: { name } }));
  const [whole, damaged] = [await signed, await other].map(({ message }) => JSON.stringify({ message }));
  expect(await read(whole)).toEqual([[1, JSON.parse(whole).message, undefined]]);
  expect(await read(Buffer.from(damaged, 'latin1'))).toEqual([[1, 'LineNotUtf8']]);
});

test('an export too large for memory is sorted like a small one', async () => {
  const rows = Array.from({ length: 1_000 }, (_, at) => [randomBytes(8).toString('hex'), String(at)]);
  for (const inMemory of [150, 1_000]) {
    const pages = (async function* () {
      for (let at = 0; at < rows.length; at += 100) yield rows.slice(at, at + 100);
    })();
    const found = [];
    for await (const page of sorted(pages, inMemory)) found.push(...page);
    expect(found).toEqual(rows.toSorted());
  }
});
