/** Follows docs/tutorial.md as a reader would: saves each program, runs each command, and compares what it prints. */
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { abandonedUrl, start, tempFolder } from '../support/cli.js';

const project = fileURLToPath(new URL('../..', import.meta.url));

/** The code blocks after the installation, with free ports in place of the tutorial's. */
async function blocks() {
  const ports = new Set();
  while (ports.size < 3) ports.add(new URL(await abandonedUrl()).port);
  const page = readFileSync(join(project, 'docs/tutorial.md'), 'utf8');
  const steps = page.slice(page.indexOf('## 2. ')).replace(/\b400([012])\b/g, (_, n) => [...ports][n]);
  return [...steps.matchAll(/```(\w+)\n(.*?)```/gs)].map(([, language, code]) => ({ language, code }));
}

function startLine(line, cwd) {
  const [program, name, ...args] = line.split(' ');
  if (program === 'node') return start(args, { main: join(cwd, name), cwd });
  expect([program, name]).toEqual(['npx', 'dwn-replica']);
  return start(args, { cwd });
}

test('the tutorial leads from nothing to two people sharing data', async () => {
  const cwd = tempFolder();
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(project, join(cwd, 'node_modules/dwn-replica'));

  let servers;
  let printed = '';
  const shown = [];
  for (const { language, code } of await blocks()) {
    if (language === 'js') {
      writeFileSync(join(cwd, /^\/\/ (\S+)\n/.exec(code)[1]), code);
    } else if (language === 'text') {
      expect(printed.replace(/did:dht:\w{52}/g, 'did:dht:…')).toBe(code);
      shown.push(printed);
      printed = '';
    } else if (!servers) {
      servers = startLine(code.trim(), cwd);
      [printed] = await servers.printed(/.*\n/);
    } else {
      for (const line of code.trim().split('\n')) {
        const { code: exit, stdout, stderr } = await startLine(line, cwd).done;
        expect(exit, stderr).toBe(0);
        printed += stdout;
      }
    }
  }
  expect(shown.at(-1)).toMatch(/^Alice: .+\nBob: .+\n$/);
  expect((await servers.stop()).stderr).toBe('');
}, 120_000);
