/** Keeps the references of spec/conformance.md and spec/atproto.md from going stale. */
import { existsSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';

const pages = ['conformance', 'atproto'].map((name) =>
  readFileSync(new URL(`../../spec/${name}.md`, import.meta.url), 'utf8'),
);
const rowsUnder = (heading) =>
  pages
    .flatMap((page) => page.split(/^## /m))
    .filter((section) => heading.test(section))
    .flatMap((section) =>
      section
        .split('\n')
        .filter((line) => line.startsWith('|'))
        .slice(2),
    )
    .map((line) =>
      line
        .split('|')
        .slice(1, -1)
        .map((cell) => cell.trim()),
    );

const departures = rowsUnder(/^Departures/).map(([number]) => number);

function faultsOf(cell) {
  const references = [...cell.matchAll(/`([\w/-]+(?:\.slow)?)`|"(.+?)"|\b([AD]\d+)\b/g)];
  const faults = references.length === 0 ? [`no reference in: ${cell}`] : [];
  let [name, source] = ['no file', ''];
  for (const [, file, title, departure] of references) {
    if (file) {
      const path = new URL(`../${file}.test.ts`, import.meta.url);
      [name, source] = [file, existsSync(path) ? readFileSync(path, 'utf8') : ''];
      if (!source) faults.push(`${file} does not exist`);
    }
    if (title && !source.includes(title)) faults.push(`${name} has no "${title}"`);
    if (departure && !departures.includes(departure)) faults.push(`${departure} is not listed`);
  }
  return faults;
}

test('each requirement cites tests that exist, or a departure that is listed', () => {
  const rows = rowsUnder(/^(RFC|The migration plan|Requirements)/);
  expect(rows.length).toBeGreaterThan(150);
  expect(rows.flatMap((cells) => faultsOf(cells.at(-1)))).toEqual([]);
});

test('a wrong file, title or departure is noticed', () => {
  expect(['`link/none`', '`link/sync` "no such test"', 'D999', 'trust us'].flatMap(faultsOf)).toHaveLength(4);
});
