// A process that serves the LevelDB database `chat` in its working folder on loopback, and tells its parent the URL.
import { once } from 'node:events';
import expressPouchDb from 'express-pouchdb';
import PouchDB from 'pouchdb';

// On loopback, compressing a reply or hashing it for an ETag only takes time.
const app = expressPouchDb({ mode: 'minimumForPouchDB', overrideMode: { exclude: ['compression'] } }).disable('etag');
await app.setPouchDB(PouchDB);
await new PouchDB('chat').info();

const server = app.listen(0, '127.0.0.1');
await once(server, 'listening');
process.send(`http://127.0.0.1:${server.address().port}/chat`);
process.on('disconnect', () => process.exit());
