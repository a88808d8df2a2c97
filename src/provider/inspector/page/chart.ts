/** Lag over time. */
import { type Child, html, svg } from './dom.js';
import { duration } from './text.js';
import type { Sample } from './views.js';

const MARGIN = { left: 52, right: 8, top: 10, bottom: 22 };
const [SECOND, MINUTE, HOUR] = [1_000, 60_000, 3_600_000];
/** The choices for the top of the lag axis. Half of each is a round number too. */
const ROUND_MS = [
  ...[2, 4, 10, 20, 40].map((n) => n * SECOND),
  ...[1, 2, 4, 10, 20, 30].map((n) => n * MINUTE),
  ...[1, 2, 4, 12, 24].map((n) => n * HOUR),
];
const SERIES = [
  { name: 'outboxLagMs', tone: 'polling', label: 'oldest in an outbox' },
  { name: 'linkLagMs', tone: 'live', label: 'oldest not pushed' },
] as const;

const roundUp = (ms: number): number => ROUND_MS.find((each) => each >= ms) ?? 48 * HOUR * Math.ceil(ms / (48 * HOUR));

export function chart(samples: readonly Sample[], width: number, height: number): Child {
  const [first, last] = [samples[0], samples.at(-1)];
  if (!first || !last) return html('p', { class: 'empty' }, 'The first sample is on its way.');
  const spanMs = roundUp(Math.max(20 * SECOND, last.atMs - first.atMs));
  const topMs = roundUp(Math.max(...samples.map(({ linkLagMs, outboxLagMs }) => Math.max(linkLagMs, outboxLagMs))));
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const xOf = (agoMs: number): number => right - (agoMs / spanMs) * (right - MARGIN.left);
  const yOf = (lagMs: number): number => bottom - (lagMs / topMs) * (bottom - MARGIN.top);

  const axes = (['end', 'middle', 'start'] as const).map((anchor, at) => {
    const [lagMs, agoMs] = [(topMs * at) / 2, (spanMs * at) / 2];
    return [
      svg('line', { class: 'grid', x1: MARGIN.left, x2: right, y1: yOf(lagMs), y2: yOf(lagMs) }),
      svg('text', { x: MARGIN.left - 8, y: yOf(lagMs) + 4, 'text-anchor': 'end' }, duration(lagMs)),
      svg('text', { x: xOf(agoMs), y: height - 5, 'text-anchor': anchor }, at ? `${duration(agoMs)} ago` : 'now'),
    ];
  });
  const lines = SERIES.map(({ name, tone }) => {
    const points = samples.map((each) => `${xOf(last.atMs - each.atMs).toFixed(1)},${yOf(each[name]).toFixed(1)}`);
    const outline = [`${xOf(last.atMs - first.atMs)},${bottom}`, ...points, `${right},${bottom}`];
    return [
      svg('polygon', { class: `area ${tone}`, points: outline.join(' ') }),
      svg('polyline', { class: `series ${tone}`, points: points.join(' ') }),
    ];
  });
  return [
    svg('svg', { viewBox: `0 0 ${width} ${height}`, role: 'img', 'aria-label': 'Lag over time' }, axes, lines),
    html(
      'p',
      { class: 'row' },
      SERIES.map(({ name, tone, label }) =>
        html('span', { class: `key ${tone}` }, `${label}: ${duration(last[name])}`),
      ),
    ),
  ];
}
