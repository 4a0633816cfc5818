// The regions, a box for queries, and the events of one region as they happen.
import { call, lines } from './api.js';
import { card, code, count, empty, failure, faint, json, make, show, table } from './dom.js';

const SHOWN_ROWS = 200;
const SHOWN_EVENTS = 50;

function queryBox() {
  const text = make('textarea', { rows: 3, ariaLabel: 'OQL query', spellcheck: false });
  const [results, summary] = [
    make('div', { className: 'scroll', tabIndex: 0, ariaLabel: 'Rows', role: 'region' }),
    faint(''),
  ];
  let running = new AbortController();

  async function run() {
    running.abort();
    const [{ signal }, rows] = [(running = new AbortController()), /** @type {any[]} */ ([])];
    /** @type {string[] | null} */
    let columns = null;
    summary.textContent = 'Running…';
    try {
      for await (const line of lines('query', {
        method: 'POST',
        body: JSON.stringify({ query: text.value }),
        signal,
      })) {
        if (line.error) throw new Error(line.error);
        if ('columns' in line) columns = line.columns;
        if ('row' in line && rows.push(line.row) > SHOWN_ROWS) break;
      }
      summary.textContent = rows.length > SHOWN_ROWS ? `The first ${SHOWN_ROWS} rows` : `Rows: ${rows.length}`;
      const cells = rows.slice(0, SHOWN_ROWS).map((row) => columns?.map((name) => json(row[name])) ?? [json(row)]);
      results.replaceChildren(
        rows.length ? table(columns?.map((name) => ` ${name}`) ?? ['value'], cells) : empty('No entry matches.'),
      );
    } catch (error) {
      if (signal.aborted) return;
      summary.textContent = '';
      results.replaceChildren(failure(error));
    }
  }

  text.onkeydown = (event) => (event.key === 'Enter' && (event.ctrlKey || event.metaKey) ? (run(), false) : true);
  const buttons = make(
    'div',
    { className: 'row' },
    make('button', { type: 'button', title: 'Ctrl+Enter', onclick: run }, 'Run'),
    summary,
  );
  /** @param {string} region */
  const browse = (region) => {
    text.value = `SELECT e.key, e.value FROM /${/^[\w-]+$/.test(region) ? region : `"${region}"`}.entries e LIMIT 50`;
    return run();
  };
  return { node: card('Query', text, buttons, results), browse, stop: () => running.abort() };
}

function eventTail() {
  const condition = make('input', { ariaLabel: 'Only events where', placeholder: 'Only where, such as total > 100' });
  const [list, toggle] = [
    make('div', { className: 'scroll', tabIndex: 0, ariaLabel: 'Events', role: 'region' }),
    make('button', { type: 'button' }),
  ];
  let [region, running, timer] = ['', new AbortController(), 0];

  function stop() {
    running.abort();
    clearInterval(timer);
    [toggle.textContent, toggle.onclick] = ['Follow', () => follow(region)];
  }

  /** @param {string} name */
  async function follow(name) {
    stop();
    const [{ signal }, events] = [(running = new AbortController()), /** @type {any[]} */ ([])];
    const cells = (/** @type {any} */ { time, site, op, key, value, detail }) => [
      faint(time?.slice(11, 23) ?? ''),
      site ?? '',
      op,
      code(key ?? ''),
      detail ?? json(value),
    ];
    const draw = () =>
      show(
        list,
        events.length
          ? table(['UTC', 'Site', 'Op', 'Key', 'Value'], events.map(cells))
          : empty(`Waiting for a change to ${name}.`),
      );
    [region, toggle.textContent, toggle.onclick, timer] = [name, 'Stop', stop, setInterval(draw, 250)];
    const query = condition.value.trim() ? `&where=${encodeURIComponent(condition.value)}` : '';
    try {
      for await (const event of lines(`regions/${encodeURIComponent(name)}/events?batch-delay=200ms${query}`, {
        signal,
      })) {
        if (!['live', 'heartbeat', 'snapshot'].includes(event.op) && events.unshift(event) > SHOWN_EVENTS) events.pop();
      }
      throw new Error('The stream has ended.');
    } catch (error) {
      if (signal.aborted) return;
      stop();
      list.replaceChildren(failure(error));
    }
  }

  condition.onkeydown = (event) => (event.key === 'Enter' ? (follow(region), false) : true);
  stop();
  return { node: card('Live events', make('div', { className: 'row' }, condition, toggle), list), follow, stop };
}

/** @returns {Page} */
export function regions() {
  const [list, box, tail] = [make('div', {}), queryBox(), eventTail()];
  let chosen = '';
  const choose = (/** @type {string} */ name) => [box.browse((chosen = name)), tail.follow(name)];
  const row = (/** @type {Region} */ { name, type, resolver, entries, tombstones, conflicts }) => [
    make(
      'span',
      {},
      make('button', { type: 'button', className: 'link', name, onclick: () => choose(name) }, name),
      faint(name === chosen ? ' shown below' : ''),
    ),
    type,
    resolver,
    count(entries),
    count(tombstones),
    count(conflicts),
  ];
  return {
    node: make('div', {}, card('Regions', list), make('div', { className: 'pair' }, box.node, tail.node)),
    update(status) {
      if (!chosen && status.regions.length) choose(status.regions[0]);
      const headings = ['Region', 'Type', 'Resolver', '#Entries', '#Tombstones', '#Conflicts'];
      call('regions')
        .then(
          ({ regions }) => (regions.length ? table(headings, regions.map(row)) : empty('The site has no region.')),
          failure,
        )
        .then((node) => show(list, node));
    },
    leave: () => [box.stop(), tail.stop()],
  };
}
