import fc from 'fast-check';
import { expect, test } from 'vitest';
import { openStore } from '../../src/store/open.js';
import { alice, consent, remove, write } from '../support/cast.js';
import { historyOf, plans, ranks, shuffled } from '../support/histories.js';
import { openHost } from '../support/tenant.js';
import { intercept } from './support.js';

test('no message is stored with an empty value, for each of which the binding to LevelDB would leak memory', async () => {
  const large = await write(alice, 1, undefined, { text: 'x'.repeat(40_000) });
  await fc.assert(
    fc.asyncProperty(plans(), ranks, async (plan, order) => {
      const below = await openStore();
      const rows = [];
      const store = intercept(below, { write: ([...batch]) => (rows.push(...batch), below.write(batch)) });
      const { host, tenant } = await openHost({ store });
      const items = [...shuffled(await historyOf(plan), order), await consent(alice, 1)];
      for (const item of [...items, { message: large.message }, large, await remove(alice, 2, large)]) {
        await tenant.accept([item]);
      }
      await host.close();
      expect(rows.length).toBeGreaterThan(items.length);
      expect(rows.filter(([, value]) => value?.length === 0)).toEqual([]);
    }),
    { numRuns: 5 },
  );
});
