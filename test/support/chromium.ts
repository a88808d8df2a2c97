import { afterAll, beforeAll } from 'vitest';
import { hasChromium, launchChromium } from './chromium-browser.js';
import { describeIf } from './shared.js';

/** A suite with a Chromium of its own. `body` gets `{ browser }`, for use inside tests and hooks. */
export function describeChromium(title, body) {
  describeIf(hasChromium, 'Chromium', title, () => {
    const chromium = {};
    beforeAll(async () => void (chromium.browser = await launchChromium()));
    afterAll(() => chromium.browser?.close());
    body(chromium);
  });
}
