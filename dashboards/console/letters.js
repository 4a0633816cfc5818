// What consumers have rejected.
import { call, lines, queues } from './api.js';
import { action, card, code, count, empty, failure, faint, json, make, table } from './dom.js';

const SHOWN = 100;

/** @param {string} path Of a queue.
 * @param {string} query Which of its letters. */
async function replay(path, query) {
  const { replayed, superseded, rejected, reason } = await call(`${path}/dead-letters/replay${query}`, {
    method: 'POST',
  });
  const skipped = superseded ? ` Superseded by later changes: ${count(superseded)}.` : '';
  const done = `Replayed: ${count(replayed)}.${skipped}`;
  if (rejected) throw new Error(`${done} Rejected again: ${count(rejected)}; ${reason}`);
  return done;
}

/** @param {import('./api.js').Queue} queue */
async function describe({ kind, name, path, dead_letters: kept }) {
  const rows = [];
  for await (const { id, region, key, op, value, reason } of lines(`${path}/dead-letters`)) {
    const again = action('Replay', `letter ${id}`, () => replay(path, `?id=${encodeURIComponent(id)}`));
    if (
      rows.push([region ?? '', code(key ?? ''), op, json(value), reason, make('div', { className: 'row' }, again)]) ===
      SHOWN
    )
      break;
  }
  const all = action('Replay all', `of ${kind} ${name}`, () => replay(path, ''));
  return card(
    `The ${kind} ${name}`,
    make('div', { className: 'row' }, all, faint(`${count(rows.length)} of ${count(kept)} shown`)),
    table(['Region', 'Key', 'Op', 'Value', 'Reason', ''], rows),
  );
}

/** @returns {Page} */
export function letters() {
  const node = make('div', {});
  /** @type {string | undefined} */
  let shown;
  return {
    node,
    async update(status) {
      const holders = queues(status).filter((queue) => queue.dead_letters);
      const counts = holders.map((queue) => [queue.path, queue.dead_letters]).join();
      if (counts === shown) return;
      shown = counts;
      const cards = await Promise.all(holders.map((queue) => describe(queue).catch(failure)));
      if (counts === shown)
        node.replaceChildren(
          ...(cards.length ? cards : [card('Dead letters', empty('No consumer has rejected an event.'))]),
        );
    },
  };
}
