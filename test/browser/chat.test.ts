/** The example, in two real profiles on disk. SCREENSHOTS=folder keeps pictures of it. */
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { protocol } from '../../examples/browser-chat/protocol.js';
import { startChat } from '../../examples/browser-chat/server.js';
import { openProxy } from '../e2e/proxy.js';
import { hasChromium, launchProfile } from '../support/chromium-browser.js';
import { tempFolder } from '../support/cli.js';
import { describeIf } from '../support/shared.js';

const MARKUP = '<img src=x onerror="document.title=1"><b>bold?</b>';

const eventually = (look) => expect.poll(look, { timeout: 60_000, interval: 100 });
const said = async (page) => (await page.locator('li p').allTextContents()).reverse();
const inState = (page, state) => page.waitForSelector(`#status[data-state=${state}]`);

async function say(page, name, text) {
  await page.fill('#name', name);
  await page.fill('#text', text);
  await page.press('#text', 'Enter');
  await eventually(() => said(page)).toContain(text);
}

async function screenshot(page, name) {
  if (!process.env.SCREENSHOTS) return;
  await page.setViewportSize({ width: 720, height: 520 });
  await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`) });
}

describeIf(hasChromium, 'Chromium', 'the chat example', () => {
  test('two profiles chat, part, edit the same record, reload, come back and agree', async () => {
    const folder = tempFolder();
    const proxy = await openProxy();
    const chat = await startChat({ data: join(folder, 'server'), providerUrl: proxy.url });
    proxy.aimAt(chat.provider.url);
    onTestFinished(async () => (await proxy.close(), await chat.close()));
    const errors = [];
    const visit = async (page) => (await page.goto(chat.url), await inState(page, 'idle'), page);
    const [ada, bo] = await Promise.all(
      ['ada', 'bo'].map(async (name) => {
        const profile = await launchProfile(join(folder, name));
        onTestFinished(() => profile.close());
        profile.setDefaultTimeout(60_000);
        profile.on('weberror', (error) => errors.push(error.error()));
        return visit(profile.pages()[0]);
      }),
    );

    await say(ada, 'Ada', 'Where shall we go?');
    await eventually(() => said(bo)).toEqual(['Where shall we go?']);
    await say(bo, '<i>Bo</i>', MARKUP);
    await eventually(() => said(ada)).toEqual(['Where shall we go?', MARKUP]);

    for (const [page, name, topic] of [
      [ada, 'Ada', 'The <u>sea</u>'],
      [bo, 'Bo', 'The hills'],
    ]) {
      await page.evaluate(() => navigator.serviceWorker.ready);
      await eventually(() => page.locator('li.mine span').allTextContents()).toEqual([' · sent']);
      await page.context().setOffline(true);
      await inState(page, 'offline');
      await page.fill('#topic', topic);
      await page.press('#topic', 'Enter');
      await say(page, name, `${name} is on a train`);
      await page.reload();
      await inState(page, 'offline');
      await eventually(() => page.inputValue('#topic')).toBe(topic);
      await eventually(() => page.locator('li.mine span').allTextContents()).toEqual([' · waiting', ' · sent']);
    }
    await screenshot(ada, 'chat-offline');

    const all = ['Where shall we go?', MARKUP, 'Ada is on a train', 'Bo is on a train'];
    for (const page of [ada, bo]) await page.context().setOffline(false);
    for (const page of [ada, bo]) {
      await eventually(() => said(page)).toEqual(all);
      await eventually(() => page.inputValue('#topic')).toBe('The hills');
      await eventually(() => page.locator('li.mine span').allTextContents()).toEqual([' · sent', ' · sent']);
      await inState(page, 'idle');
    }
    await eventually(() => ada.textContent('#notice')).toBe('Someone replaced your topic “The <u>sea</u>”.');
    expect(await bo.textContent('#notice')).toBe('');
    expect(await ada.locator('img, b, i, u').count()).toBe(0);
    await screenshot(ada, 'chat');

    // Ada's leading tab is closed when part of a backlog has arrived, and a message of her other tab has not left.
    await bo.context().close();
    const other = await visit(await ada.context().newPage());
    const backlog = Array.from({ length: 60 }, (_, at) => `news ${at}`);
    const post = (text) => chat.room.write({ protocol, protocolPath: 'message', data: { name: 'Room', text } });
    await Promise.all(backlog.slice(0, 20).map(post));
    await eventually(() => said(other)).toContain('news 19');
    const stalled = proxy.stallAfter('down', 0);
    await Promise.all([...backlog.slice(20).map(post), stalled]);
    await say(other, 'Ada', 'From my other tab');
    expect(await said(other)).not.toContain('news 59');
    expect(await other.getAttribute('#status', 'data-state')).toBe('syncing');
    await ada.close();
    proxy.reset();

    await eventually(() => said(other)).toEqual([...all, ...backlog, 'From my other tab']);
    await inState(other, 'idle');
    await chat.room.sync(chat.provider.url).synced();
    expect((await chat.room.query({ protocol, protocolPath: 'message' })).records).toHaveLength(65);
    expect(errors).toEqual([]);
  }, 240_000);
});
