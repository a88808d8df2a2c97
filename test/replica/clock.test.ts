/** How readings of remotes' clocks become a device's time. */
import { expect, test } from 'vitest';
import { clockProblems, TenantClock, withReading } from '../../src/replica/clock.js';

const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];
const NOW = Date.parse('2026-01-01');

/** A device whose clock starts `errorMs` off. `off()` is how far its corrected time is from the true one. */
function device(errorMs) {
  const state = { time: NOW, errorMs, asleepMs: 0, readings: [] };
  const local = { now: () => state.time + state.errorMs, uptime: () => state.time - state.asleepMs };
  let clock;
  const restart = () => (clock = new TenantClock(local, () => state.readings));
  restart();
  const meet = (remote, aheadMs = 0, tripMs = 0) => {
    const maxMs = aheadMs - state.errorMs;
    state.readings =
      withReading(state.readings, remote, { minMs: maxMs - tripMs, maxMs }, local.now()) ?? state.readings;
    clock.measured();
  };
  const problems = () => clockProblems(state.readings).map(({ remote, aheadMs }) => [remote, aheadMs]);
  return Object.assign(state, { meet, restart, problems, off: () => clock.now() - state.time });
}

test.each([-DAY, -5_000, 5_000, DAY])(
  'a clock that is %i ms off is corrected and named, also after a restart',
  (error) => {
    const phone = device(error);
    expect(phone.off()).toBe(error);
    phone.meet('a');
    phone.time += 90 * DAY;
    phone.restart();
    expect(phone.off()).toBe(0);
    expect(phone.problems()).toEqual([[undefined, error]]);
  },
);

test('a slow reply is not taken for an offset, and does not undo one', () => {
  const [right, wrong] = [device(0), device(-8_000)];
  right.meet('a', 20_000, 40_000);
  wrong.meet('a');
  wrong.meet('a', 0, 10_000);
  expect([right.off(), wrong.off(), right.problems()]).toEqual([0, 0, []]);
});

test('one of several providers cannot move the time, and is named', () => {
  const [right, wrong] = [device(0), device(-HOUR)];
  right.meet('a');
  for (const lie of [DAY, -DAY]) {
    right.meet('liar', lie);
    expect([right.off(), right.problems()]).toEqual([0, [['liar', lie]]]);
  }
  for (const remote of ['a', 'b']) wrong.meet(remote);
  wrong.meet('liar', -DAY);
  expect(wrong.off()).toBe(0);
});

test('an offset over two days is named, but not followed', () => {
  const phone = device(0);
  phone.meet('a', 3 * DAY);
  expect([phone.off(), phone.problems()]).toEqual([0, [[undefined, -3 * DAY]]]);
});

test('a provider that is no longer used does not outvote a new reading', () => {
  const phone = device(0);
  for (const remote of ['old', 'new']) phone.meet(remote);
  phone.errorMs = DAY;
  phone.meet('new');
  expect(phone.off()).toBe(0);
});

test.each([
  ['behind is corrected', -DAY, 0],
  ['ahead is corrected', DAY, 0],
  ['right is set back', 0, -DAY],
])('the time stays right offline when a clock that was %s', (_, before, after) => {
  const phone = device(before);
  phone.meet('a');
  phone.time += HOUR;
  phone.errorMs = after;
  expect(phone.off()).toBe(0);
});

test('a sleep is not taken for a change of the clock', () => {
  const phone = device(-HOUR);
  phone.meet('a');
  phone.time += DAY;
  phone.asleepMs = DAY;
  expect(phone.off()).toBe(0);
});

test('after a restart, a clock that was set back is no earlier than the last reading', () => {
  const [corrected, broken] = [device(DAY), device(0)];
  for (const phone of [corrected, broken]) {
    phone.meet('a');
    phone.time += MINUTE;
    phone.errorMs -= DAY;
    phone.restart();
  }
  expect([corrected.off(), broken.off()]).toEqual([0, -MINUTE]);
});
