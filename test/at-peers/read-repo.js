// node read-repo.js READER FILE: reads a repository's CAR with a peer, and prints how many records it has.
import { createReadStream, readFileSync } from 'node:fs';
import { Readable } from 'node:stream';

const READERS = {
  'atcute-buffer': async (file) => (await import('@atcute/repo')).fromUint8Array(readFileSync(file)),
  'atcute-stream': async (file) => (await import('@atcute/repo')).fromStream(Readable.toWeb(createReadStream(file))),
  // Its own verifyRepoCar does this and much more, and takes several times as long.
  async atproto(file) {
    const { MemoryBlockstore, readCarWithRoot, Repo } = await import('@atproto/repo');
    const { root, blocks } = await readCarWithRoot(readFileSync(file));
    return (await Repo.load(new MemoryBlockstore(blocks), root)).data.walkLeavesFrom('');
  },
};

const entries = await READERS[process.argv[2]](process.argv[3]);
let records = 0;
if (Symbol.iterator in entries) for (const entry of entries) records += entry ? 1 : 0;
else for await (const entry of entries) records += entry ? 1 : 0;
console.log(JSON.stringify({ records }));
