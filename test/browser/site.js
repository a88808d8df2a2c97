/** An empty page with scripts of ours, on loopback. The benchmarks use it too. */
import { once } from 'node:events';
import { createServer } from 'node:http';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

/** `scripts` gives each path its entry point, as a file URL. The page runs `/page.js`. */
export async function openSite(scripts) {
  const files = new Map();
  for (const [path, entry] of Object.entries(scripts)) {
    const { outputFiles } = await build({ entryPoints: [fileURLToPath(entry)], bundle: true, write: false });
    files.set(path, outputFiles[0].contents);
  }
  return serveScripts(files);
}

/** `files` maps paths to code, and may change. `asked` lists the paths of the scripts that were asked for. */
export async function serveScripts(files) {
  const page = '<!doctype html><link rel="icon" href="data:,"><script src="/page.js"></script>';
  const asked = [];
  const server = createServer(({ url }, response) => {
    if (url === '/') return response.writeHead(200, { 'content-type': 'text/html' }).end(page);
    asked.push(url);
    response.writeHead(files.has(url) ? 200 : 404, { 'content-type': 'text/javascript; charset=utf-8' });
    response.end(files.get(url));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return { url: `http://127.0.0.1:${server.address().port}`, asked, close: () => server.close().closeAllConnections() };
}
