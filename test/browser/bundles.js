/** All that the main entry point exports, minified for browsers. The benchmarks use it too. */
import { basename } from 'node:path';
import { fileURLToPath } from 'node:url';
import { gzipSync } from 'node:zlib';
import * as esbuild from 'esbuild';
import * as vite from 'vite';

const entry = fileURLToPath(new URL('../../dist/index.js', import.meta.url));

/** Each script is gzipped by itself, as a server sends it. `first` is the entry point with its static imports. */
function described(scripts, warnings) {
  const first = new Set(scripts.filter(({ name }) => name === 'index.js'));
  for (const { imports } of first) for (const each of scripts) if (imports.includes(each.name)) first.add(each);
  const packageOf = (file) => /.*node_modules\/((?:@[^/]+\/)?[^/]+)/.exec(file)?.[1] ?? [];
  const summary = (some) => ({
    scripts: some,
    gzippedBytes: some.reduce((sum, { code }) => sum + gzipSync(code, { level: 9 }).length, 0),
    packages: [...new Set(some.flatMap(({ sources }) => sources.flatMap(packageOf)))].sort(),
  });
  return { first: summary([...first]), all: summary(scripts), warnings };
}

/** Without `splitting`, esbuild puts what would load on demand into the one script. */
export async function bundleWithEsbuild({ splitting = true } = {}) {
  const options = { entryPoints: [entry], bundle: true, minify: true, format: 'esm', write: false, metafile: true };
  const { outputFiles, metafile, warnings } = await esbuild.build({ ...options, splitting, outdir: 'out' });
  const scripts = outputFiles.map(({ path, text: code }) => {
    const name = basename(path);
    const { inputs, imports } = metafile.outputs[`out/${name}`];
    const statics = imports.filter(({ kind }) => kind === 'import-statement').map((each) => basename(each.path));
    return { name, code, sources: Object.keys(inputs), imports: statics };
  });
  return described(scripts, warnings);
}

/** Vite only warns of a module of Node's, and puts an empty one in its place. */
export async function bundleWithVite() {
  const warnings = [];
  const warn = (warning) => warnings.push(warning);
  const { output } = await vite.build({
    configFile: false,
    logLevel: 'warn',
    customLogger: { ...vite.createLogger('silent'), warn, warnOnce: warn },
    build: {
      write: false,
      assetsDir: '',
      rolldownOptions: {
        input: entry,
        preserveEntrySignatures: 'allow-extension',
        output: { entryFileNames: 'index.js' },
      },
    },
  });
  const scripts = output.map(({ fileName: name, code, moduleIds: sources, imports }) => ({
    name,
    code,
    sources,
    imports,
  }));
  return described(scripts, warnings);
}
