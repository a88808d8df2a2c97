// PouchDB's own server, in memory and on loopback.
import { once } from 'node:events';
import { createServer } from 'node:http';
import expressPouchDb from 'express-pouchdb';
import PouchDB from 'pouchdb';
import memory from 'pouchdb-adapter-memory';

const InMemory = PouchDB.plugin(memory).defaults({ adapter: 'memory' });

/** `url` is that of a database with the documents, which the pages at `origin` may read. */
export async function startPouchServer(docs, origin) {
  await new InMemory('chat').bulkDocs(docs);
  const app = expressPouchDb(InMemory, { mode: 'minimumForPouchDB' });
  const server = createServer((request, response) => {
    response.setHeader('access-control-allow-origin', origin);
    response.setHeader('access-control-allow-credentials', 'true');
    if (request.method !== 'OPTIONS') return app(request, response);
    const allowed = {
      'access-control-allow-methods': 'GET, POST, PUT',
      'access-control-allow-headers': 'content-type',
    };
    response.writeHead(204, { ...allowed, 'access-control-max-age': 600 }).end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return { url: `http://127.0.0.1:${server.address().port}/chat`, close: () => server.close().closeAllConnections() };
}
