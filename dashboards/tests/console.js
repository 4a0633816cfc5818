// Uses the console in Chromium. tests/tidegate/console.rs sets the sites up, and does what is asked on standard output.
import assert from 'node:assert/strict';
import { createInterface } from 'node:readline';

import { chromium } from 'playwright-core';

const [url, executablePath, markup] = process.argv.slice(2);
const replies = createInterface({ input: process.stdin })[Symbol.asyncIterator]();
const ask = async (step) => (console.log(step), replies.next());

const browser = await chromium.launch({ executablePath });
try {
  const [page, faults] = [await browser.newPage({ colorScheme: 'light' }), []];
  page.setDefaultTimeout(60_000);
  page.on('pageerror', (error) => faults.push(error.message));
  page.on('console', (message) => message.text().includes('Content Security Policy') && faults.push(message.text()));
  page.on('request', (request) => request.url().startsWith(url) || faults.push(request.url()));
  const see = (text) => page.getByText(text).first().waitFor();
  const press = (role, name) => page.getByRole(role, { name, exact: true }).press('Enter');
  const seeLinks = (words) => page.getByRole('img', { name: words }).waitFor();
  const seeNoMarkup = async () => assert.equal(await page.locator('main img').count(), 0);

  assert.match((await page.goto(url)).headers()['content-security-policy'], /default-src 'none'/);
  await page.getByLabel('This site needs a token').fill('wrong');
  await page.keyboard.press('Enter');
  await see('The site does not know that token.');
  await page.getByLabel('This site needs a token').fill('root-secret');
  await page.keyboard.press('Enter');
  await see('In step with b');
  await seeLinks('b to a: connected; a to b: connected');
  assert.equal(await page.locator('canvas').count(), 2);
  await press('button', 'Pause sender b');
  await see('The sender b is paused.');
  await page.getByRole('button', { name: 'Resume sender b' }).waitFor();
  await page.keyboard.press('Enter');
  await seeLinks('a to b: connected');
  await press('button', 'Verify sender b');
  await see('Differences at b: 0.');
  await press('button', 'Sync sender b');
  await see('Differences mended at b: 0.');

  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  const light = await background();
  await press('button', 'Dark theme');
  assert.notEqual(await background(), light);

  await press('link', 'Members and shards');
  await page.getByRole('row', { name: /^catalog ready/ }).waitFor();

  await press('link', 'Regions');
  await page.getByRole('region', { name: 'Rows' }).getByText(markup).first().waitFor();
  await see('12345678901234567890.10');
  await see('Waiting for a change to r.');
  await ask('write');
  await page.getByRole('region', { name: 'Events' }).getByText(markup).first().waitFor();
  await seeNoMarkup();
  await page.getByLabel('OQL query').fill('SELECT * FORM /r');
  await page.keyboard.press('Control+Enter');
  await see('at column 10');

  await press('link', 'Conflicts');
  await page.locator('.candidates .good').getByText('"second"').waitFor();
  await see('"first"');
  await seeNoMarkup();

  await press('link', 'Dead letters');
  await see('422');
  await seeNoMarkup();
  await ask('accept');
  await press('button', 'Replay all of listener l');
  await see('No consumer has rejected an event.');

  await press('link', 'Overview');
  await ask('cut');
  await see('Not in step with b');
  await seeLinks('b to a: unknown; a to b: disconnected');
  await ask('kill');
  await page.getByRole('alert').getByText('The member does not answer').waitFor();
  assert.deepEqual(faults, []);
} finally {
  await browser.close();
  process.stdin.destroy();
}
