/** An empty page with a bundle of ours, on loopback. The benchmarks use it too. */
import { once } from 'node:events';
import { createServer } from 'node:http';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

/** `scripts` gives each path its entry point, as a file URL. The page runs `/page.js`. */
export async function openSite(scripts) {
  const files = new Map([['/', '<!doctype html><link rel="icon" href="data:,"><script src="/page.js"></script>']]);
  for (const [path, entry] of Object.entries(scripts)) {
    const { outputFiles } = await build({ entryPoints: [fileURLToPath(entry)], bundle: true, write: false });
    files.set(path, outputFiles[0].contents);
  }
  const server = createServer(({ url }, response) => {
    const type = url === '/' ? 'text/html' : 'text/javascript; charset=utf-8';
    response.writeHead(files.has(url) ? 200 : 404, { 'content-type': type }).end(files.get(url));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return { url: `http://127.0.0.1:${server.address().port}`, close: () => server.close().closeAllConnections() };
}
