// Calling the member that served the page.

export class Unauthorized extends Error {}

/** Numbers keep their digits where the browser allows, so that a value is shown as it was written.
 * @param {string} line */
function parseExactly(line) {
  /** @type {(key: string, value: unknown, context?: {source?: string}) => unknown} */
  const keep = (_, value, context) =>
    typeof value === 'number' && JSON.rawJSON && context?.source ? JSON.rawJSON(context.source) : value;
  return JSON.parse(line, keep);
}

/** @param {string} path After `v1/`.
 * @param {RequestInit} [options] */
async function send(path, options) {
  const [headers, token] = [new Headers(options?.headers), sessionStorage.getItem('token')];
  if (token) headers.set('Authorization', `Bearer ${token}`);
  const answer = await fetch(`v1/${path}`, { ...options, headers });
  if (!answer.ok) {
    const problem = await answer.json().catch(() => ({}));
    throw new (answer.status === 401 ? Unauthorized : Error)(
      problem.detail ?? `the member has answered ${answer.status}`,
    );
  }
  return answer;
}

/** @param {string} path
 * @param {RequestInit} [options]
 * @returns {Promise<any>} */
export async function call(path, options) {
  const text = await (await send(path, options)).text();
  return text ? JSON.parse(text) : null;
}

/** The lines of a long answer, as they come. Leaving the loop ends the request. An answer that lacks its
 * closing line is an error, since a proxy may end one cleanly when the member has broken it off.
 * @param {string} path
 * @param {RequestInit} [options]
 * @returns {AsyncGenerator<any>} */
export async function* lines(path, options) {
  const headers = { Accept: 'application/x-ndjson', 'Tidegate-Closing-Line': 'true' };
  const answer = await send(path, { ...options, headers });
  const reader = answer.body?.pipeThrough(new TextDecoderStream()).getReader();
  try {
    for (let rest = '', read; reader && !(read = await reader.read()).done;) {
      const parts = (rest + read.value).split('\n');
      rest = parts.pop() ?? '';
      for (const part of parts) {
        if (part === '{"end":true}') return;
        yield parseExactly(part);
      }
    }
    throw new Error('The answer was cut off.');
  } finally {
    reader?.cancel().catch(() => {});
  }
}

/** @typedef {QueueStatus & {kind: string, name: string, path: string}} Queue */

/** @param {Status} status
 * @returns {Queue[]} */
export function queues({ senders, listeners, sources, subscriptions }) {
  const kinds = { sender: senders, listener: listeners, source: sources, subscription: subscriptions };
  return Object.entries(kinds).flatMap(([kind, all]) =>
    Object.entries(all).map(([name, queue]) => ({
      ...queue,
      kind,
      name,
      path: `${kind}s/${encodeURIComponent(name)}`,
    })),
  );
}

/** @param {unknown} error */
export function cause(error) {
  return error instanceof Error ? error.message : String(error);
}
