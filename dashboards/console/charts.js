// The last minutes of each queue, as this page has seen them.
import { queues } from './api.js';
import { card, duration, empty, make } from './dom.js';

const KEPT_SECONDS = 300;
const COLOURS = ['#1098ad', '#e8590c', '#845ef7', '#37b24d', '#e64980', '#4c6ef5', '#c99700', '#868e96'];
const INK = '#7d8d9c';

/** @typedef {{delivered: number, lag: number, rate: number | null}} Reading */
/** @type {{time: number, readings: Map<string, Reading>}[]} */
const samples = [];

/** @param {Status | null} status None leaves a gap. */
export function record(status) {
  const [time, last, readings] = [Date.now() / 1000, samples.at(-1), new Map()];
  for (const { kind, name, delivered = 0, lag_seconds: lag, pending } of status ? queues(status) : []) {
    const [label, before] = [`${kind} ${name}`, last?.readings.get(`${kind} ${name}`)];
    const rate =
      last && before && kind !== 'subscription' ? Math.max(0, delivered - before.delivered) / (time - last.time) : null;
    if (pending !== null) readings.set(label, { delivered, lag, rate });
  }
  samples.push({ time, readings });
  samples.splice(
    0,
    samples.findIndex((sample) => sample.time > time - KEPT_SECONDS),
  );
}

/** @param {string} title
 * @param {'rate' | 'lag'} figure */
export function chart(title, figure) {
  const holder = make('div', { role: 'img', ariaLabel: title });
  const compact = Intl.NumberFormat('en', { notation: 'compact', maximumFractionDigits: 1 });
  const spell = figure === 'lag' ? duration : compact.format;
  /** @type {import('uplot') | undefined} */
  let plot;
  /** @type {string | undefined} */
  let drawn;

  /** @param {string[]} labels
   * @param {string[]} all */
  function create(labels, all) {
    const axis = {
      stroke: INK,
      grid: { stroke: `${INK}30`, width: 1 },
      ticks: { show: false },
      font: '11px system-ui',
    };
    const clock = (/** @type {number} */ time) => new Date(time * 1000).toLocaleTimeString('en-GB');
    const series = labels.map((label) => {
      const stroke = COLOURS[all.indexOf(label) % COLOURS.length];
      return { label, stroke, fill: `${stroke}14`, width: 2, points: { show: false } };
    });
    return new uPlot(
      {
        width: 300,
        height: 128,
        legend: { live: false },
        cursor: { show: false },
        scales: {
          x: { range: (_, min, max) => [Math.min(min, max - 30), max] },
          y: { range: (_, __, max) => [0, Math.max(1, max * 1.1)] },
        },
        axes: [
          { ...axis, size: 26, space: 90, values: (_, times) => times.map(clock) },
          { ...axis, size: 54, space: 24, values: (_, values) => values.map(spell) },
        ],
        series: [{}, ...series],
      },
      undefined,
      holder,
    );
  }

  function draw() {
    const all = [...new Set(samples.flatMap(({ readings }) => [...readings.keys()]))];
    const labels = all
      .filter((label) => figure === 'lag' || !label.startsWith('subscription'))
      .slice(0, COLOURS.length);
    if (drawn !== labels.join()) {
      plot?.destroy();
      holder.replaceChildren(labels.length ? '' : empty('There is no queue to chart.'));
      [drawn, plot] = [labels.join(), labels.length ? create(labels, all) : undefined];
    }
    plot?.setSize({ width: holder.clientWidth, height: plot.height });
    const lines = labels.map((label) => samples.map(({ readings }) => readings.get(label)?.[figure] ?? null));
    plot?.setData([samples.map(({ time }) => time), ...lines]);
  }

  return { node: card(title, holder), draw, destroy: () => plot?.destroy() };
}
