import { expect, test } from 'vitest';
import { checkCounts, runStory } from './delivery-story.js';

test('a community across providers ends with what each may read, at the promised cost', async () => {
  const counts = await runStory({ seed: 1, participants: 80, providers: 20, followers: 20, steps: 8 });
  checkCounts(counts, 20);
  expect(counts.killedCoordinators).toBeGreaterThan(0);
});

test('so it does with every fast path off', async () => {
  const counts = await runStory({ seed: 2, participants: 20, providers: 5, followers: 5, steps: 8, fastPaths: false });
  expect(counts).toMatchObject({ requests: 0, subscriptions: 0 });
});
