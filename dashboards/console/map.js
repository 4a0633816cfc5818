// The sites on a circle, with an arrow for each link.
import { duration, tone } from './dom.js';

const [WIDTH, HEIGHT, RADIUS] = [600, 340, 44];

/** @typedef {[number, number]} Point */

/** @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children */
function draw(tag, attributes, ...children) {
  const node = document.createElementNS('http://www.w3.org/2000/svg', tag);
  Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, String(value)));
  node.append(...children);
  return node;
}

/** @param {Point} from
 * @param {Point} to
 * @param {number} length
 * @returns {Point} */
function towards([x, y], to, length) {
  const share = length / Math.hypot(to[0] - x, to[1] - y);
  return [x + (to[0] - x) * share, y + (to[1] - y) * share];
}

/** It bends to its left, so that the two ways between two sites lie apart.
 * @param {Point} from
 * @param {Point} to
 * @param {string} state
 * @param {string} label */
function arrow(from, to, state, label) {
  const [dx, dy] = [to[0] - from[0], to[1] - from[1]];
  /** @type {Point} */
  const bend = [from[0] + dx / 2 + dy / 5, from[1] + dy / 2 - dx / 5];
  const [start, tip, end] = [
    towards(from, bend, RADIUS + 4),
    towards(to, bend, RADIUS + 4),
    towards(to, bend, RADIUS + 16),
  ];
  const [across, down] = [(tip[1] - end[1]) / 2, (end[0] - tip[0]) / 2];
  const length = Math.hypot(dx, dy);
  const side = Math.abs(dy) < length / 5 ? 'middle' : dy > 0 ? 'right' : 'left';
  const [x, y] = [0, 1].map((axis) => (start[axis] + 2 * bend[axis] + end[axis]) / 4);
  return draw(
    'g',
    { class: tone(state) },
    draw('path', { class: `link ${tone(state)}`, d: `M${start} Q${bend} ${end}` }),
    draw('path', {
      class: 'head',
      d: `M${tip} L${end[0] + across},${end[1] + down} L${end[0] - across},${end[1] - down}Z`,
    }),
    draw('text', { class: `label ${side}`, x: x + (12 * dy) / length, y: y - (12 * dx) / length }, label),
  );
}

/** @param {Status} status
 * @param {KnownSite[]} sites */
export function map(status, sites) {
  const others = sites.filter(({ name, retired_by }) => name !== status.site && !retired_by.length);
  // Of several senders to one site, one that is not connected comes last, and is the one drawn.
  const senders = Object.values(status.senders).sort(
    (a, b) => Number(b.state === 'connected') - Number(a.state === 'connected'),
  );
  const own = senders.map(({ site = '', state, lag_seconds: lag }) => ({
    from: status.site,
    to: site,
    state,
    label: lag >= 1 ? `${state}, ${duration(lag)} behind` : state,
  }));
  const links = others
    .flatMap(({ name, sends_to, links }) =>
      (sends_to ?? []).map((to) => ({ from: name, to, state: links[to] ?? 'unknown' })),
    )
    .map((link) => ({ ...link, label: link.state }))
    .concat([...new Map(own.map((link) => [link.to, link])).values()]);
  const names = [
    ...new Set([status.site, ...[...others.map(({ name }) => name), ...links.map(({ to }) => to)].sort()]),
  ];
  // With an odd number, none lies opposite the first.
  const shift = names.length % 2 ? (215 * (1 - Math.cos(Math.PI / names.length))) / 2 : 0;
  /** @type {(name: string) => Point} */
  const place = (name) => {
    const [angle, spread] = [(2 * Math.PI * names.indexOf(name)) / names.length, Math.min(1, names.length - 1)];
    return [WIDTH / 2 - spread * (215 * Math.cos(angle) - shift), HEIGHT / 2 - 120 * Math.sin(angle)];
  };
  const circles = names.map((name) => {
    const [x, y] = place(name);
    return draw(
      'g',
      {},
      draw('title', {}, name),
      draw('circle', { class: name === status.site ? 'here' : '', cx: x, cy: y, r: RADIUS }),
      draw('text', { x, y }, name.length > 10 ? `${name.slice(0, 9)}…` : name),
    );
  });
  const words = links.map(({ from, to, label }) => `${from} to ${to}: ${label}`).join('; ') || 'This site has no links';
  const arrows = links
    .filter(({ from, to }) => from !== to)
    .map(({ from, to, state, label }) => arrow(place(from), place(to), state, label));
  return draw(
    'svg',
    { class: 'map', viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: 'img', 'aria-label': words },
    ...arrows,
    ...circles,
  );
}
