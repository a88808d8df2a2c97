import fc from 'fast-check';
import { expect, test } from 'vitest';
import { timestampOf } from '../../src/message/timestamp.js';
import { FactCache } from '../../src/replica/fold/fact-cache.js';
import { Draft } from '../../src/replica/storage/draft.js';
import { idKey, Table, tagOf } from '../../src/replica/storage/layout.js';
import { Rows } from '../../src/replica/storage/rows.js';
import { keyAt, timeOf } from '../../src/rules/fold/place.js';
import { openStore } from '../../src/store/open.js';

const key = (at, id = 0) => timestampOf(1_700_000_000_000 + at) + String(id).padStart(59, '0');
const rarely = (value) => fc.option(value, { nil: undefined, freq: 2 }).chain((v) => fc.constantFrom(v, undefined));
/** A span may have waited for a later message, and may have ended. */
const spans = fc.tuple(fc.nat(14), fc.nat(40), rarely(fc.nat(9)), rarely(fc.nat(20))).map(([id, at, wait, length]) => ({
  recordId: `r${id}`,
  from: wait === undefined ? key(at, id) : key(at + wait + 1, id) + key(at, id),
  until: length === undefined ? undefined : key(at + (wait ?? 0) + length + 2, 99),
}));
const steps = fc.tuple(
  fc.constantFrom('add', 'add', 'remove', 'commit', 'oldest', 'newest', 'all'),
  spans,
  fc.nat(70),
  fc.nat(4),
);

test('a group gives the count and the ends of what stands at any place, also from the rows of format 3', async () => {
  const plans = fc.array(steps, { maxLength: 60, size: 'max' });
  const property = fc.asyncProperty(fc.array(spans), plans, async (first, plan) => {
    const all = new Map(first.map((span) => [span.recordId, span]));
    const rows = new Rows(await openStore(), 'tenant');
    const oldKey = ({ recordId, until }) => Table.span + tagOf('g') + timeOf(until ?? '~') + idKey(recordId);
    await rows.store.write([...all.values()].map((span) => [rows.prefix + oldKey(span), JSON.stringify(span)]));
    let draft = new Draft(rows);
    let facts = new FactCache('', rows, draft);

    for (const [step, span, at, count] of plan) {
      const place = key(at, 7);
      const standing = [...all.values()]
        .filter(({ from, until = place }) => from < place && until >= place)
        .map(({ recordId, from }) => ({ recordId, key: keyAt(from) }))
        .sort((a, b) => (a.key < b.key ? -1 : 1));
      const ask = (question) => facts.ask(() => question(facts.siblings('g', place)));
      if (step === 'add' || step === 'remove') {
        await facts.group('g').move(all.get(span.recordId), step === 'add' ? span : undefined);
        if (step === 'add') all.set(span.recordId, span);
        else all.delete(span.recordId);
      } else if (step === 'commit') {
        facts.flush(draft);
        await rows.store.write(draft.batch());
        facts = new FactCache('', rows, (draft = new Draft(rows)));
      } else if (step === 'all') {
        const unended = [...all.values()].filter(({ until = '~' }) => until >= timeOf(place));
        expect(new Set(await facts.ask(() => facts.spans('g', place)))).toEqual(new Set(unended));
      } else {
        expect(await ask((siblings) => siblings.count)).toBe(standing.length);
        if (step === 'oldest')
          expect(await ask((siblings) => siblings.oldest(count))).toEqual(standing.slice(0, count));
        else expect(await ask((siblings) => siblings.newest())).toEqual(standing.at(-1));
      }
    }
  });
  await fc.assert(property, { numRuns: 300 });
});
