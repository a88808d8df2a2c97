// Costs against size, as an SVG with one panel for each cost.
import { writeFile } from 'node:fs/promises';
import { count } from './figures.js';

const PANEL = { width: 300, height: 240 };
const AREA = { left: 52, right: 276, top: 56, bottom: 190 };
/** Keeps the first and the last point, and their labels, off the edges. */
const INSET = 20;
const LINE_COLORS = ['#2f81f7', '#d9730d', '#2da44e'];
/** A page's theme does not reach into an image, so every color reads on white and on black. */
const GRAY = '#768390';

/**
 * `panels` is a list of `{ title, lines }`, where `lines` maps a name to one value for each of `sizes`.
 * Sizes lie on a log axis, and values on one that starts at zero, so that a flat line is a cost that does not grow.
 */
export function writePlot(path, { sizes, sizeLabel, panels }) {
  const [width, height] = [PANEL.width * panels.length, PANEL.height];
  const svg = [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="12" fill="${GRAY}" text-anchor="middle">`,
    ...panels.flatMap((panel, at) => [
      `<g transform="translate(${at * PANEL.width})">`,
      ...drawPanel(panel, sizes, sizeLabel),
      '</g>',
    ]),
    '</svg>\n',
  ];
  return writeFile(path, svg.join('\n'));
}

function* drawPanel({ title, lines }, sizes, sizeLabel) {
  const { left, right, top, bottom } = AREA;
  const ticks = ticksAbove(Math.max(...Object.values(lines).flat()));
  const span = Math.log(sizes.at(-1) / sizes[0]) || 1;
  const x = (size) => Math.round(left + INSET + ((right - left - 2 * INSET) * Math.log(size / sizes[0])) / span);
  const y = (value) => Math.round(bottom - ((bottom - top) * value) / ticks.at(-1));
  const middle = (left + right) / 2;

  yield text(middle, 20, title, 'font-size="14" font-weight="bold"');
  yield text(middle, bottom + 38, sizeLabel);
  for (const size of sizes) yield text(x(size), bottom + 18, size.toLocaleString('en-US', { notation: 'compact' }));
  for (const tick of ticks) {
    yield `<path d="M${left} ${y(tick)}H${right}" stroke="${GRAY}" opacity="${tick ? 0.3 : 1}"/>`;
    yield text(left - 6, y(tick) + 4, count(tick), 'text-anchor="end"');
  }

  const named = Object.entries(lines);
  for (const [at, [name, values]] of named.entries()) {
    const color = LINE_COLORS[at % LINE_COLORS.length];
    const points = values.map((value, index) => [x(sizes[index]), y(value)]);
    yield `<polyline points="${points.join(' ')}" fill="none" stroke="${color}" stroke-width="2"/>`;
    for (const [cx, cy] of points) yield `<circle cx="${cx}" cy="${cy}" r="3" fill="${color}"/>`;
    // With several lines, the values would be written over each other.
    if (named.length > 1) yield text(left + ((right - left) * (at + 0.5)) / named.length, 40, name, `fill="${color}"`);
    else
      yield* points.map(([cx, cy], index) =>
        text(cx, cy - 9, count(Number(values[index].toPrecision(3))), `fill="${color}"`),
      );
  }
}

/** From zero in at most five steps of 1, 2 or 5 times a power of ten. */
function ticksAbove(highest) {
  const power = 10 ** Math.floor(Math.log10(highest / 5));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((step) => step * 5 >= highest);
  return Array.from({ length: Math.ceil(highest / step) + 1 }, (_, index) => index * step);
}

function text(x, y, words, attributes) {
  const escaped = words.replaceAll('&', '&amp;').replaceAll('<', '&lt;');
  return `<text x="${x}" y="${y}"${attributes ? ` ${attributes}` : ''}>${escaped}</text>`;
}
