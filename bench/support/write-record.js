// Writes one record of so many bytes into a folder, from a stream that does not compress.
import { createCipheriv } from 'node:crypto';
import { openReplica } from '../../dist/index.js';
import { owner } from './chat.js';

const [location, size] = process.argv.slice(2);
const ZEROS = Buffer.alloc(64 * 1_024);

async function* noise() {
  const cipher = createCipheriv('aes-128-ctr', Buffer.alloc(16), Buffer.alloc(16));
  for (let left = Number(size); left > 0; left -= ZEROS.length) yield cipher.update(ZEROS.subarray(0, left));
}

const replica = await openReplica({ identity: owner.identity, location });
await replica.write({ data: noise() });
await replica.close();
