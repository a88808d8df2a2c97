/** All that the main entry point exports, minified for browsers. The benchmarks use it too. */
import { fileURLToPath } from 'node:url';
import { gzipSync } from 'node:zlib';
import * as esbuild from 'esbuild';
import * as vite from 'vite';

const entry = fileURLToPath(new URL('../../dist/index.js', import.meta.url));

function described(code, files, warnings) {
  const packages = files.flatMap((file) => /.*node_modules\/((?:@[^/]+\/)?[^/]+)/.exec(file)?.[1] ?? []);
  return { code, warnings, gzippedBytes: gzipSync(code, { level: 9 }).length, packages: [...new Set(packages)].sort() };
}

export async function bundleWithEsbuild() {
  const options = { entryPoints: [entry], bundle: true, minify: true, format: 'esm', write: false, metafile: true };
  const { outputFiles, metafile, warnings } = await esbuild.build(options);
  return described(outputFiles[0].text, Object.keys(Object.values(metafile.outputs)[0].inputs), warnings);
}

/** Vite only warns of a module of Node's, and puts an empty one in its place. */
export async function bundleWithVite() {
  const warnings = [];
  const warn = (warning) => warnings.push(warning);
  const { output } = await vite.build({
    configFile: false,
    logLevel: 'warn',
    customLogger: { ...vite.createLogger('silent'), warn, warnOnce: warn },
    build: { write: false, rolldownOptions: { input: entry, preserveEntrySignatures: 'strict' } },
  });
  return described(output.map(({ code }) => code).join(''), output[0].moduleIds, warnings);
}
