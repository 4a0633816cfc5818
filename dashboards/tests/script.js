// Runs a script in a page, and prints what it logs. Arguments: the page's URL, the path of Chromium, and the script.
import { chromium } from 'playwright-core';

const [url, executablePath, script] = process.argv.slice(2);
const browser = await chromium.launch({ executablePath });
process.stdin.on('end', () => browser.close()).resume();
const page = await browser.newPage();
page.on('console', (message) => message.type() === 'log' && console.log(message.text()));
await page.goto(url);
await page.evaluate(script);
