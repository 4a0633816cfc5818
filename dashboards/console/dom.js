// Making elements. Whatever comes from the site goes in as a text node, and never as markup.
import { cause } from './api.js';

/** @typedef {Node | string} Child */

const LONGEST_TEXT = 2000;

/** @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {Child[]} children
 * @returns {HTMLElementTagNameMap[Tag]} */
export function make(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

/** @param {string} title
 * @param {Child[]} children */
export const card = (title, ...children) => make('section', {}, make('h2', {}, title), ...children);

/** @param {string} text */
export const empty = (text) => make('p', { className: 'empty' }, text);

/** @param {string} text */
export const faint = (text) => make('span', { className: 'faint' }, text);

/** @param {unknown} error */
export const failure = (error) => make('p', { className: 'error', role: 'alert' }, cause(error));

/** @param {string} text */
export const code = (text) => make('code', {}, text.length > LONGEST_TEXT ? `${text.slice(0, LONGEST_TEXT)}…` : text);

/** @param {unknown} value */
export const json = (value) => code(JSON.stringify(value) ?? '');

/** @param {string} name A state of a queue, a member or a shard. */
export function tone(name) {
  if (['connected', 'up', 'ready'].includes(name)) return 'good';
  if (['paused', 'catching-up', 'connecting', 'moving', 'short-of-copies', 'expired'].includes(name)) return 'warn';
  return ['unknown', 'no consumer'].includes(name) ? 'unknown' : 'bad';
}

/** @param {string} name */
export const state = (name) => make('span', { className: `state ${tone(name)}` }, name);

/** @param {number | null | undefined} number */
export const count = (number) => number?.toLocaleString('en') ?? '–';

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds > 0 && seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 120) return `${Number(seconds.toFixed(1))} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

/** @param {string[]} headings One that begins with `#` is of a column of numbers.
 * @param {Child[][]} rows */
export function table(headings, rows) {
  const className = (/** @type {number} */ at) => (headings[at].startsWith('#') ? 'number' : '');
  const heading = headings.map((text, at) => make('th', { className: className(at) }, text.replace(/^#/, '')));
  const body = rows.map((cells) =>
    make('tr', {}, ...cells.map((cell, at) => make('td', { className: className(at) }, cell))),
  );
  return make('table', {}, make('thead', {}, make('tr', {}, ...heading)), make('tbody', {}, ...body));
}

/** Brings a node's children into line with new ones. What has not changed stays, and so keeps the focus, a selection
 * and a click that is under way.
 * @param {Node} parent
 * @param {Node[]} children */
export function show(parent, ...children) {
  children.forEach((child, at) => {
    const old = parent.childNodes[at];
    if (!old) parent.appendChild(child);
    else if (old instanceof HTMLButtonElement && child instanceof HTMLButtonElement && old.name === child.name) {
      if (old.textContent !== child.textContent) old.textContent = child.textContent;
      [old.onclick, old.ariaLabel] = [child.onclick, child.ariaLabel];
    } else if (old instanceof Element && old.cloneNode().isEqualNode(child.cloneNode())) show(old, ...child.childNodes);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.childNodes.length > children.length) parent.lastChild?.remove();
}

let noticeTimer = 0;

/** A button that says what has come of its work.
 * @param {string} label
 * @param {string} subject What it acts on.
 * @param {() => Promise<string>} work */
export function action(label, subject, work) {
  const onclick = async (/** @type {Event} */ event) => {
    const [button, notice] = [/** @type {HTMLElement} */ (event.currentTarget), element('notice')];
    if (button.ariaBusy === 'true') return;
    button.ariaBusy = 'true';
    [notice.className, notice.textContent] = await work().then(
      (text) => ['good', text],
      (error) => ['bad', cause(error)],
    );
    button.ariaBusy = 'false';
    clearTimeout(noticeTimer);
    noticeTimer = setTimeout(() => notice.replaceChildren(), 10_000);
  };
  return make('button', { type: 'button', name: subject, ariaLabel: `${label} ${subject}`, onclick }, label);
}

/** @param {string} id */
export const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** Gives a list its choices. True if that has changed which one is chosen.
 * @param {HTMLSelectElement} select
 * @param {string[]} choices */
export function offer(select, choices) {
  const before = select.value;
  show(select, ...choices.map((choice) => make('option', { value: choice }, choice)));
  select.value = choices.includes(before) ? before : (choices[0] ?? '');
  return select.value !== before;
}
