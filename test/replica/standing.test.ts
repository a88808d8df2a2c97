import fc from 'fast-check';
import { expect, test } from 'vitest';
import { StandingSpans } from '../../src/replica/fold/standing.js';

const place = (at) => String(at).padStart(3, '0');
const spans = fc.tuple(fc.nat(8), fc.nat(40), fc.option(fc.nat(20), { nil: undefined })).map(([id, from, length]) => ({
  recordId: `r${id}`,
  from: place(from),
  until: length === undefined ? undefined : place(from + length),
}));

test('the records that count at a place are those that began before it and have not ended, whatever changes on the way', () => {
  const steps = fc.array(fc.tuple(fc.constantFrom('add', 'remove', 'stay'), spans, fc.nat(4)), {
    maxLength: 40,
    size: 'max',
  });
  fc.assert(
    fc.property(fc.array(spans), steps, (first, plan) => {
      const all = new Map(first.map((span) => [span.recordId, span]));
      let at = 5;
      const standing = new StandingSpans([...all.values()], place(at));
      for (const [step, span, stride] of plan) {
        if (step === 'add') standing.add(all.set(span.recordId, span).get(span.recordId));
        if (step === 'remove' && all.delete(span.recordId)) standing.remove(span.recordId);
        const here = place((at += stride));
        const counting = [...all].filter(([, { from, until = here }]) => from < here && until >= here);
        expect(standing.at(here)).toEqual(new Map(counting));
      }
    }),
  );
});
