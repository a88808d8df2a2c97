/** Draws this provider and its peers, with a line between them for each state that links are in. */
import { type Child, html, svg } from './dom.js';
import { count, hostOf, number, short } from './text.js';
import { LINK_STATES, type LinkState, type Overview, type PeerView, type StateCounts } from './views.js';

const BOX_HEIGHT = 44;
const ROW_HEIGHT = 52;
const MIN_HEIGHT = 170;
const STRAND_GAP = 2;
const CHAR_WIDTH = 7.5;

export const statesIn = (counts: StateCounts): [LinkState, number][] =>
  LINK_STATES.flatMap((state): [LinkState, number][] => (counts[state] ? [[state, counts[state]]] : []));

/** The height of the picture, and of the chart beside it. */
export const heightFor = (peers: readonly PeerView[]): number => Math.max(MIN_HEIGHT, peers.length * ROW_HEIGHT);

export function picture({ provider, peers, links, totals }: Overview, width: number): Child {
  if (peers.length === 0) return html('p', { class: 'empty' }, 'No tenant has delegated a link to this provider.');
  const height = heightFor(peers);
  const [ownWidth, peerWidth] = [Math.min(170, 0.33 * width), Math.min(230, 0.45 * width)];
  const peerX = width - peerWidth - 1;
  const rows = peers.map((peer, at) => {
    const y = ((at + 0.5) * height) / peers.length;
    const from = { x: ownWidth, y: height / 2 + (y - height / 2) / 8 };
    const states = statesIn(peer.links);
    const label = states.slice(0, 2).map(([state, n]) => svg('tspan', { class: state }, `${number(n)} ${state}\u2002`));
    const all = states.map(([state, n]) => `${number(n)} ${state}`).join(', ');
    return svg(
      'g',
      { class: 'peer', 'data-find': peer.remote },
      svg('title', {}, `${peer.remote}: ${all}`),
      strands(peer, from, { x: peerX, y }),
      box({ x: peerX, y, width: peerWidth }, peer.remote, [label, states.length > 2 && '…'], states[0]?.[0]),
    );
  });
  const own = box({ x: 1, y: height / 2, width: ownWidth }, provider.url, 'this provider');
  const unseen = totals.peers - peers.length;
  return [
    svg('svg', { viewBox: `0 0 ${width} ${height}`, role: 'img', 'aria-label': 'Links by peer and state' }, rows, own),
    html(
      'p',
      { class: 'row' },
      statesIn(links).map(([state, n]) => html('span', { class: `key ${state}` }, `${number(n)} ${state}`)),
      unseen > 0 && html('span', { class: 'faint' }, `${count(unseen, 'more peer')} not drawn`),
    ),
  ];
}

interface Point {
  readonly x: number;
  readonly y: number;
}

/** Draws the lines to one peer. Their thickness is logarithmic, so that one link among thousands still shows. */
function strands({ links }: PeerView, from: Point, to: Point): Element[] {
  const thicknessOf = (n: number): number => 2.5 + 1.5 * Math.log10(n);
  const states = statesIn(links);
  const middle = (from.x + to.x) / 2;
  let edge = -states.reduce((sum, [, n]) => sum + thicknessOf(n) + STRAND_GAP, -STRAND_GAP) / 2;
  return states.map(([state, n]) => {
    const offset = edge + thicknessOf(n) / 2;
    edge += thicknessOf(n) + STRAND_GAP;
    const [start, end] = [from.y + offset / 2, to.y + offset];
    const d = `M${from.x} ${start} C${middle} ${start} ${middle} ${end} ${to.x} ${end}`;
    return svg('path', { class: `strand ${state}`, d, 'stroke-width': thicknessOf(n) });
  });
}

function box({ x, y, width }: Point & { width: number }, url: string, label: Child, tone?: string): Element[] {
  return [
    svg('rect', { class: tone, x, y: y - BOX_HEIGHT / 2, width, height: BOX_HEIGHT, rx: 8 }),
    svg('text', { class: 'name', x: x + 10, y: y - 3 }, short(hostOf(url), Math.floor((width - 16) / CHAR_WIDTH))),
    svg('text', { x: x + 10, y: y + 13 }, label),
  ];
}
