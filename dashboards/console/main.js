// Choosing the page and the theme, and asking for the site's status every second.
import { Unauthorized, call, cause } from './api.js';
import { record } from './charts.js';
import { cluster } from './cluster.js';
import { conflicts } from './conflicts.js';
import { element } from './dom.js';
import { letters } from './letters.js';
import { overview } from './overview.js';
import { regions } from './regions.js';

const PAGES = new Map(Object.entries({ overview, cluster, regions, conflicts, letters }));
/** A status takes up to 4 s while a shard has no leader. */
const PATIENCE_MILLIS = 8000;

/** @type {Page | undefined} */
let page;
/** @type {{status: Status, time: Date} | undefined} */
let latest;

function turn() {
  const name = PAGES.has(location.hash.slice(1)) ? location.hash.slice(1) : 'overview';
  page?.leave?.();
  page = (PAGES.get(name) ?? overview)();
  document.querySelector('main')?.replaceChildren(page.node);
  document
    .querySelectorAll('nav a')
    .forEach((link) => (link.ariaCurrent = link.getAttribute('href') === `#${name}` ? 'page' : null));
  if (latest) page.update(latest.status);
}

async function poll() {
  /** @type {Status | null} */
  const status = await call('status', { signal: AbortSignal.timeout(PATIENCE_MILLIS) }).catch((error) => {
    if (error instanceof Unauthorized) return askForToken();
    const since = latest ? ` This is the state at ${latest.time.toLocaleTimeString('en-GB')}.` : '';
    element('lost').textContent = `The member does not answer (${cause(error)}).${since} Trying again.`;
    return null;
  });
  if (!element('login').hidden) return;
  setTimeout(poll, 1000);
  element('lost').hidden = status !== null;
  record(status);
  if (status) {
    latest = { status, time: new Date() };
    element('site').textContent = status.members.length > 1 ? `${status.site}, at ${status.member}` : status.site;
    document.title = `${status.site} · Tidegate`;
    page?.update(status);
  }
}

function askForToken() {
  element('refusal').textContent = sessionStorage.getItem('token') ? 'The site does not know that token.' : '';
  element('lost').hidden = element('logout').hidden = true;
  element('login').hidden = false;
  element('token').focus();
  return null;
}

/** The page is loaded again, so that nothing stays that another token has read.
 * @param {string} token */
function useToken(token) {
  sessionStorage.setItem('token', token);
  location.reload();
}

/** @param {string | null} theme None follows the system. */
function paint(theme) {
  const isDark = theme ? theme === 'dark' : matchMedia('(prefers-color-scheme: dark)').matches;
  document.documentElement.dataset.theme = theme ?? '';
  element('theme').textContent = isDark ? 'Light theme' : 'Dark theme';
  element('theme').onclick = () => {
    localStorage.setItem('theme', isDark ? 'light' : 'dark');
    paint(localStorage.getItem('theme'));
  };
}

paint(localStorage.getItem('theme'));
element('logout').hidden = !sessionStorage.getItem('token');
element('logout').onclick = () => useToken('');
element('login').onsubmit = (event) => {
  event.preventDefault();
  useToken(/** @type {HTMLInputElement} */ (element('token')).value.trim());
};
addEventListener('hashchange', turn);
turn();
poll();
