// A process that replicates a URL into a LevelDB folder, and prints how many documents the folder then has.
import PouchDB from 'pouchdb';

const [url, folder, settings] = process.argv.slice(2);
const target = new PouchDB(folder);
await target.replicate.from(url, JSON.parse(settings));
console.log((await target.info()).doc_count);
await target.close();
