// An account whose commits are made by @atproto/repo, and sent as the official PDS sends them.
import { P256Keypair, Secp256k1Keypair } from '@atproto/crypto';
import { blocksToCarFile, getFullRepo, getRecords, MemoryBlockstore, parseDataKey, Repo } from '@atproto/repo';

export { verifyProofs, verifyRepoCar } from '@atproto/repo';

async function joined(chunks) {
  const parts = [];
  for await (const chunk of chunks) parts.push(chunk);
  return Buffer.concat(parts);
}

export class OfficialRepo {
  storage = new MemoryBlockstore();

  static async create(did, curve) {
    const made = new OfficialRepo();
    made.keypair = await (curve === 'P-256' ? P256Keypair : Secp256k1Keypair).create();
    made.repo = await Repo.create(made.storage, did, made.keypair);
    return made;
  }

  get state() {
    return { rev: this.repo.commit.rev, data: String(this.repo.commit.data) };
  }

  /** Takes `{ path, record }`, with `null` to delete. Returns the `#commit` payload, its links in their JSON form. */
  async commit(changes) {
    const before = this.repo;
    const link = (cid) => cid && { $link: String(cid) };
    const writes = [];
    for (const { path, record } of changes) {
      const prev = await before.data.get(path);
      const action = record ? (prev ? 'update' : 'create') : 'delete';
      if (record || prev) writes.push({ action, path, prev, record, ...parseDataKey(path) });
    }
    const commit = await before.formatCommit(writes, this.keypair);
    // A removed record may still stand at another path, and the memory store would drop it.
    await this.storage.putMany(commit.newBlocks);
    this.repo = await Repo.load(this.storage, commit.cid);

    const blocks = commit.newBlocks;
    blocks.addMap(commit.relevantBlocks);
    const ops = [];
    for (const { action, path, prev } of writes) {
      const cid = await this.repo.data.get(path);
      if (cid) blocks.set(cid, await this.storage.getBytes(cid));
      ops.push({ action, path, cid: link(cid), ...(prev && { prev: link(prev) }) });
    }
    return {
      repo: before.did,
      rev: commit.rev,
      since: commit.since,
      time: new Date().toISOString(),
      commit: link(commit.cid),
      prevData: link(before.commit.data),
      blocks: { $bytes: Buffer.from(await blocksToCarFile(commit.cid, blocks)).toString('base64') },
      ops,
    };
  }

  car() {
    return joined(getFullRepo(this.storage, this.repo.cid));
  }

  proof(path) {
    return joined(getRecords(this.storage, this.repo.cid, [parseDataKey(path)]));
  }
}
