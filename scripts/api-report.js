/** Writes api-report.txt from the build's declarations. A test fails when the file is stale. */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import ts from 'typescript';

const ROOT = fileURLToPath(new URL('..', import.meta.url));
export const REPORT_FILE = join(ROOT, 'api-report.txt');

const printer = ts.createPrinter({ removeComments: true, newLine: ts.NewLineKind.LineFeed });

/** By name, with no comments or file names, so that only what a program can notice makes a difference. */
export function apiReport(root = ROOT) {
  const { name, exports } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
  const entries = Object.entries(exports).flatMap(([path, { types }]) =>
    types ? { title: name + path.slice(1), file: join(root, types) } : [],
  );
  const options = { module: ts.ModuleKind.NodeNext, noLib: true, types: [] };
  const program = ts.createProgram(
    entries.map(({ file }) => file),
    options,
  );
  const checker = program.getTypeChecker();
  const isOurs = (node) => !program.isSourceFileFromExternalLibrary(node.getSourceFile());
  const statementsOf = (symbol) => {
    const target = symbol && symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
    return (target?.declarations ?? []).filter(isOurs).flatMap((node) => {
      const statement = ts.isVariableDeclaration(node) ? node.parent.parent : node;
      return statement.parent && ts.isSourceFile(statement.parent) ? statement : [];
    });
  };

  const exported = new Set();
  const sections = entries.map(({ title, file }) => {
    const symbols = checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file)));
    const lines = symbols.sort(byName).map((symbol) => {
      const statements = statementsOf(symbol);
      for (const statement of statements) exported.add(statement);
      const isTypeOnly = symbol.declarations.some(ts.isTypeOnlyImportOrExportDeclaration);
      return [`// export ${isTypeOnly ? 'type ' : ''}${symbol.name}`, ...statements.map(textOf)].join('\n');
    });
    return [`# ${title}`, ...lines];
  });

  // A set's iterator also visits what is added meanwhile.
  const reached = new Set(exported);
  const visit = (node) => {
    if (ts.isIdentifier(node)) for (const each of statementsOf(checker.getSymbolAtLocation(node))) reached.add(each);
    ts.forEachChild(node, visit);
  };
  for (const statement of reached) visit(statement);
  const others = [...reached].filter((statement) => !exported.has(statement)).map(textOf);
  const head = 'The public API of every entry point. `npm run api` writes this file.';
  return `${[head, ...sections.flat(), '# Reached from the above, and not exported', ...others.sort()].join('\n\n')}\n`;
}

const byName = (a, b) => (a.name < b.name ? -1 : 1);

const textOf = (statement) =>
  printer
    .printNode(ts.EmitHint.Unspecified, statement, statement.getSourceFile())
    .replace(/^(export )?(declare )?/, '')
    .replace(/import\(["']\.[^)]*\)\./g, '')
    .replace(/^ *(#private|private .*);\n/gm, '');

if (process.argv[1] === fileURLToPath(import.meta.url)) writeFileSync(REPORT_FILE, apiReport());
