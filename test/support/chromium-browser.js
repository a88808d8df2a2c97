/** The machine's own Chromium, driven by Playwright. The benchmarks use it too. */
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';

const NAMES = ['chromium', 'chromium-browser', 'google-chrome', 'google-chrome-stable'];
const executablePath = NAMES.flatMap((name) => process.env.PATH.split(delimiter).map((at) => join(at, name))).find(
  existsSync,
);

export const hasChromium = executablePath !== undefined;

/** Playwright turns off background networking itself. With no names to resolve, the browser reaches only loopback. */
const options = {
  executablePath,
  args: ['--disable-gpu', '--disable-quic', '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'],
};

/** Each `newContext()` is a profile of its own, whose storage is in memory. */
export const launchChromium = () => chromium.launch(options);

/** A browser whose one profile lies on disk, in `folder`. */
export const launchProfile = (folder) => chromium.launchPersistentContext(folder, options);
