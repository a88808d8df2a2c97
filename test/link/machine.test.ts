import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { RECONNECTS_BEFORE_POLLING, step, STOPPED } from '../../src/link/machine.js';

const EVENTS = {
  resume: { type: 'resume' },
  pause: { type: 'pause' },
  asked: { type: 'asked' },
  timer: { type: 'timer' },
  caughtUp: { type: 'caughtUp' },
  progressed: { type: 'progressed' },
  blocked: { type: 'blocked' },
  gap: { type: 'gap' },
  redial: { type: 'redial' },
  ...Object.fromEntries(
    ['match', 'differs', 'busy', 'stuck', 'unclosed'].map((verdict) => [verdict, { type: 'checked', verdict }]),
  ),
  ...Object.fromEntries(['transient', 'noSocket', 'hard'].map((kind) => [kind, { type: 'failed', kind }])),
};

const send = (state, name, jitter = 0, extra = {}) =>
  step(state, { ...EVENTS[name], attempt: state.attempt, ...extra }, jitter);
const after = (...names) => names.reduce((state, name) => send(state, name).state, STOPPED);
const nameOf = ({ phase, task }) => `${phase.replace('degraded_poll', 'degraded')} ${task}`;
const histories = fc.array(fc.constantFrom(...Object.keys(EVENTS)), { maxLength: 40, size: 'max' });

/** Each state that can be reached, by the shortest way there. */
function reachable() {
  const found = new Map([[nameOf(STOPPED), STOPPED]]);
  const seen = new Set();
  for (const queue = [STOPPED]; queue.length > 0;) {
    const from = queue.shift();
    for (const name of Object.keys(EVENTS)) {
      const { state } = send(from, name);
      const key = JSON.stringify({
        ...state,
        attempt: 0,
        failures: Math.min(state.failures, 6),
        streak: Math.min(state.streak, 1),
      });
      if (!seen.has(key)) queue.push(state);
      seen.add(key);
      if (!found.has(nameOf(state))) found.set(nameOf(state), state);
    }
  }
  return found;
}

test('the table in spec/links.md has every pair of state and event, and is what the machine does', () => {
  const spec = readFileSync(new URL('../../spec/links.md', import.meta.url), 'utf8');
  const [header, , ...rows] = spec
    .slice(spec.indexOf('## The table'), spec.indexOf('## Checkpoints'))
    .split('\n')
    .filter((line) => line.startsWith('|'))
    .map((line) =>
      line
        .split('|')
        .slice(1, -1)
        .map((cell) => cell.trim()),
    );
  const documented = Object.fromEntries(
    rows.map(([state, ...cells]) => [state, Object.fromEntries(cells.map((cell, at) => [header[at + 1], cell]))]),
  );

  const actual = {};
  for (const [name, state] of reachable()) {
    const cellFor = (event) =>
      nameOf({ ...send(state, event).state })
        .split(' ')
        .filter((part, at) => part !== name.split(' ')[at])
        .join(' ') || '·';
    actual[name] = Object.fromEntries(Object.keys(EVENTS).map((event) => [event, cellFor(event)]));
  }
  expect(documented).toEqual(actual);
});

test('an event of an earlier attempt changes nothing', () => {
  fc.assert(
    fc.property(histories, fc.constantFrom(...Object.keys(EVENTS)), (history, name) => {
      const state = after(...history);
      expect(send(state, name, 0, { attempt: state.attempt - 1 })).toEqual({ state, effects: [] });
    }),
  );
});

test('a link that is not paused always has work or a timer running, and says "in sync" only on a match', () => {
  fc.assert(
    fc.property(histories, (history) => {
      let [state, hasTimer] = [STOPPED, false];
      for (const name of history) {
        if (name === 'timer' && !hasTimer) continue;
        hasTimer &&= name !== 'timer';
        const next = send(state, name);
        for (const { type } of next.effects) {
          if (type === 'resolve') expect(name).toBe('match');
          if (type === 'timer' || type === 'disconnect') hasTimer = type === 'timer';
        }
        state = next.state;
        if (state.phase !== 'paused' && ['none', 'stream'].includes(state.task)) expect(hasTimer).toBe(true);
      }
    }),
    { numRuns: 2_000 },
  );
});

const delayOf = ({ effects }) => effects.find(({ type }) => type === 'timer').delayMs;

test('equal digests are compared again after 30 s, and less often up to 60 s', () => {
  let state = after('resume', 'caughtUp');
  const ranges = [];
  for (let round = 0; round < 4; round++) {
    ranges.push([0, 1].map((jitter) => delayOf(send(state, 'match', jitter)) / 1000));
    state = send(send(state, 'match').state, 'timer').state;
  }
  expect(ranges).toEqual([
    [30, 40],
    [40, 50],
    [50, 60],
    [50, 60],
  ]);
});

test('when reconnects run out, the link polls every 5 to 15 s and tries the socket before each poll', () => {
  const tries = Array.from({ length: RECONNECTS_BEFORE_POLLING }, () => ['transient', 'timer']).flat();
  expect(nameOf(after('resume', ...tries))).toBe('initial catchUp');
  const polling = after('resume', ...tries, 'transient');
  expect(nameOf(polling)).toBe('degraded poll');
  expect([0, 1].map((jitter) => delayOf(send(polling, 'match', jitter)))).toEqual([5_000, 15_000]);
  expect(nameOf(after('resume', ...tries, 'transient', 'match', 'timer', 'caughtUp'))).toBe('live compare');
});

test('a wait that the remote asks for is not cut short', () => {
  const waiting = send(after('resume'), 'transient', 0, { retryAfterMs: 50_000 });
  expect(delayOf(waiting)).toBeGreaterThanOrEqual(50_000);
  expect(send(waiting.state, 'asked').effects).toEqual([]);
  expect(nameOf(send(waiting.state, 'timer').state)).toBe('initial catchUp');
});

test('a remote that asks for a long wait, or keeps asking for short ones, is reported to those who wait', () => {
  const isTold = ({ effects }) => effects.some(({ type }) => type === 'rejectAll');
  const long = send(after('resume'), 'transient', 0, { retryAfterMs: 3_600_000 });
  expect([isTold(long), delayOf(long) >= 3_600_000]).toEqual([true, true]);
  expect(send(long.state, 'asked')).toEqual({ state: long.state, effects: [{ type: 'rejectAll' }] });

  let state = after('resume');
  const told = Array.from({ length: 6 }, () => {
    const failed = send(state, 'transient', 0, { retryAfterMs: 1_000 });
    state = send(failed.state, 'timer').state;
    return isTold(failed);
  });
  expect(told).toEqual([false, false, false, false, true, true]);
});

test('a request during a comparison gets a comparison of its own, and a source that only has gaps is backed off from', () => {
  expect(send(after('resume', 'caughtUp', 'asked'), 'match').effects).toEqual([
    { type: 'resolve' },
    { type: 'compare' },
  ]);
  expect(send(after('resume'), 'gap').effects).toContainEqual({ type: 'connect', repairFirst: true });
  expect(nameOf(after('resume', 'gap', 'gap'))).toBe('repairing none');
});
