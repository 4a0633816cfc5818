// A region's latest conflicts, with the candidates side by side.
import { lines } from './api.js';
import { card, code, count, empty, failure, faint, json, make, offer } from './dom.js';

const SHOWN = 50;

/** @typedef {{site?: string, time?: string, destroyed: boolean, value?: unknown, value_bytes?: unknown}} Write */

/** @param {Write} write
 * @param {boolean} isOutcome */
function candidate({ site, time, destroyed, value, value_bytes: bytes }, isOutcome) {
  const won = make('span', { className: 'state' }, site ? 'won' : 'outcome');
  const body = destroyed
    ? faint('destroyed')
    : bytes
      ? faint(`a value of ${JSON.stringify(bytes)} bytes`)
      : json(value);
  const title = make(
    'p',
    { className: 'row' },
    make('strong', {}, site ?? 'Made by the resolver'),
    faint(time ?? ''),
    isOutcome ? won : '',
  );
  return make('div', { className: isOutcome ? 'good' : '' }, title, body);
}

/** @param {{key: string, time: string, resolver: string, failure?: string, candidates: Write[], outcome: Write}} conflict */
function describe({ key, time, resolver, failure: cause, candidates, outcome }) {
  const winner = candidates.findLast((write) => JSON.stringify(write) === JSON.stringify(outcome));
  const sides = [
    ...candidates
      .toSorted((a, b) => (a.site ?? '').localeCompare(b.site ?? ''))
      .map((write) => candidate(write, write === winner)),
    winner ? '' : candidate(outcome, true),
  ];
  return make(
    'section',
    {},
    make('strong', {}, code(key)),
    faint(` met at ${time}, under ${resolver}`),
    cause ? failure(`The resolver has failed: ${cause}`) : '',
    make('div', { className: 'candidates' }, ...sides),
  );
}

/** @returns {Page} */
export function conflicts() {
  const [select, summary] = [make('select', { ariaLabel: 'Region', onchange: load }), faint('')];
  const top = card(
    'Conflicts',
    make('div', { className: 'row' }, select, make('button', { type: 'button', onclick: load }, 'Refresh'), summary),
  );
  const node = make('div', {}, top, empty('The site has no region.'));
  let running = new AbortController();

  async function load() {
    running.abort();
    const [{ signal }, all] = [(running = new AbortController()), /** @type {any[]} */ ([])];
    const put = (/** @type {Node[]} */ ...nodes) => [
      [...node.children].slice(1).forEach((old) => old.remove()),
      node.append(...nodes),
    ];
    try {
      for await (const conflict of lines(`regions/${encodeURIComponent(select.value)}/conflicts`, { signal }))
        all.push(conflict);
      const latest = all.sort((a, b) => b.time.localeCompare(a.time)).slice(0, SHOWN);
      summary.textContent = all.length ? `The latest ${latest.length} of ${count(all.length)} that are logged` : '';
      put(...(all.length ? latest.map(describe) : [empty(`No concurrent writes have met in ${select.value}.`)]));
    } catch (error) {
      if (!signal.aborted) put(failure(error));
    }
  }

  return {
    node,
    update: ({ regions }) => offer(select, regions) && select.value && load(),
    leave: () => running.abort(),
  };
}
