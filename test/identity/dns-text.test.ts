import { encode } from '@dnsquery/dns-packet';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { textAnswersOf } from '../../src/identity/dns-text.js';

const label = fc.stringMatching(/^_[a-z\d]{1,20}$/);
const answer = fc.record({
  label,
  type: fc.constantFrom('TXT', 'TXT', 'NS'),
  parts: fc.array(fc.string({ unit: 'grapheme-composite', maxLength: 40 }), { maxLength: 3 }),
});
const packetOf = (answers, questions = []) =>
  encode({
    type: 'response',
    questions: questions.map((name) => ({ type: 'TXT', name })),
    answers: answers.map(({ label, type, parts }) => ({
      type,
      name: `${label}._did.example`,
      data: type === 'TXT' ? parts.map((part) => Buffer.from(part)) : 'gateway.example',
    })),
  });

test('it reads what a DNS library writes, and refuses any packet that is cut short', () => {
  fc.assert(
    fc.property(fc.array(answer, { minLength: 1 }), fc.array(label), fc.nat(), (answers, questions, cut) => {
      const packet = packetOf(answers, questions);
      const texts = answers.filter(({ type }) => type === 'TXT').map(({ label, parts }) => [label, parts.join('')]);
      expect(textAnswersOf(packet)).toEqual(texts);
      expect(() => textAnswersOf(packet.subarray(0, cut % packet.length))).toThrow(RangeError);
    }),
  );
});

test('a name may point back to an earlier one, and never to itself', () => {
  const first = packetOf([{ label: '_k0', type: 'TXT', parts: ['one'] }]);
  const withPointerTo = (at) =>
    Uint8Array.from([...first, 0xc0, at, 0, 16, 0, 1, 0, 0, 0, 0, 0, 4, 3, ...Buffer.from('two')]).with(7, 2);
  expect(textAnswersOf(withPointerTo(12))[1]).toEqual(['_k0', 'two']);
  expect(() => textAnswersOf(withPointerTo(first.length))).toThrow('points forwards');
});
