// Whether the sites are in step, and the queues that keep them so.
import { call, queues } from './api.js';
import { chart } from './charts.js';
import { action, card, count, duration, empty, faint, make, show, state, table, tone } from './dom.js';
import { map } from './map.js';

/** A queue that is further behind is worth a word. */
const TOLERATED_SECONDS = 5;

/** @param {import('./api.js').Queue} queue
 * @returns {[string, string][]} Each with its tone. */
function findings({ kind, name, state, problem, repair, lag_seconds: lag, dead_letters: letters }) {
  const [subject, behind] = [`The ${kind} ${name}`, lag > TOLERATED_SECONDS ? `${duration(lag)} behind` : ''];
  const isOff = kind !== 'subscription' && state !== 'connected';
  const trouble = [isOff ? state : '', behind].filter(Boolean).join(' and ');
  const sentence = `${subject}${trouble && ` is ${trouble}`}${problem ? `: ${problem}` : '.'}`;
  /** @type {[string, string][]} */
  const all = [
    [isOff ? tone(state) : 'warn', trouble || problem ? sentence : ''],
    ['warn', repair?.running?.differences ? `${subject} is mending region ${repair.running.region}.` : ''],
    ['warn', letters ? `${subject} has dead letters: ${count(letters)}.` : ''],
  ];
  return all.filter(([, text]) => text);
}

/** @param {Status} status */
function verdict(status) {
  const all = queues(status);
  const found = [
    ...status.problems
      .filter((problem) => all.every((queue) => queue.problem !== problem))
      .map((problem) => ['bad', problem]),
    ...status.members.filter(({ state }) => state !== 'up').map(({ name }) => ['bad', `The member ${name} is down.`]),
    ...status.shards.filter(({ leader }) => !leader).map(({ shard, state }) => ['bad', `Shard ${shard} is ${state}.`]),
    ...all.flatMap(findings),
  ];
  const senders = all.filter(({ kind }) => kind === 'sender');
  const behind = new Set(senders.filter((sender) => findings(sender).length).map(({ site }) => site));
  const fed = [...new Set(senders.map(({ site }) => site))].join(', ');
  const title = behind.size
    ? `Not in step with ${[...behind].join(', ')}`
    : fed
      ? `In step with ${fed}`
      : 'This site sends to no other';
  const className = `verdict ${found.some(([tone]) => tone === 'bad') ? 'bad' : found.length ? 'warn' : 'good'}`;
  const details = found.length
    ? make('ul', {}, ...found.map(([, text]) => make('li', {}, text)))
    : make('p', { className: 'faint' }, 'Every member is up, and no queue is behind.');
  return make('section', { className }, make('h1', {}, title), details);
}

/** @param {import('./api.js').Queue} queue */
function actions({ kind, name, path, state, site }) {
  const [subject, post] = [
    `${kind} ${name}`,
    (/** @type {string} */ verb) => call(`${path}/${verb}`, { method: 'POST' }),
  ];
  const toggle =
    state === 'paused'
      ? action('Resume', subject, () => post('resume').then(() => `The ${subject} is resumed.`))
      : action('Pause', subject, () => post('pause').then(() => `The ${subject} is paused. Its events still queue.`));
  const repairs = [
    action('Verify', subject, async () => `Differences at ${site}: ${count((await post('verify')).differences)}.`),
    action('Sync', subject, async () => `Differences mended at ${site}: ${count((await post('sync')).differences)}.`),
  ];
  return make(
    'div',
    { className: 'row' },
    ...(kind === 'sender' ? repairs : []),
    kind === 'subscription' ? '' : toggle,
  );
}

/** @param {import('./api.js').Queue} queue */
function row(queue) {
  const repair = queue.repair?.running;
  const remark = repair
    ? `repairing ${repair.region}: ${Math.round(100 * repair.done)}%`
    : (queue.site ?? queue.destination ?? queue.origin ?? '');
  return [
    make('span', {}, make('strong', {}, queue.name), faint(` ${queue.kind}`)),
    state(queue.kind === 'subscription' && queue.state === 'disconnected' ? 'no consumer' : queue.state),
    faint(remark),
    count(queue.pending),
    duration(queue.lag_seconds),
    count(queue.delivered),
    count(queue.dead_letters),
    actions(queue),
  ];
}

/** @returns {Page} */
export function overview() {
  const [top, drawing, list] = [make('div', {}), make('div', { className: 'drawing' }), make('div', {})];
  const charts = [chart('Events delivered per second', 'rate'), chart('Lag', 'lag')];
  const middle = make(
    'div',
    { className: 'pair' },
    card('Sites and links', drawing),
    make('div', { className: 'charts' }, ...charts.map(({ node }) => node)),
  );
  return {
    node: make('div', {}, top, middle, card('Queues', list)),
    update(status) {
      const headings = ['Queue', 'State', 'Peer', '#Pending', '#Lag', '#Delivered', '#Dead letters', ''];
      const rows = queues(status).map(row);
      show(top, verdict(status));
      show(
        list,
        rows.length ? table(headings, rows) : empty('The site has no sender, listener, source or subscription.'),
      );
      charts.forEach(({ draw }) => draw());
      call('sites')
        .catch(() => ({ sites: [] }))
        .then(({ sites }) => show(drawing, map(status, sites)));
    },
    leave: () => charts.forEach(({ destroy }) => destroy()),
  };
}
