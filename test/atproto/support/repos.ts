import { composeCommit } from '../../../src/atproto/firehose/compose.js';
import { writeCar } from '../../../src/atproto/repo/car.js';
import { encodeCbor } from '../../../src/atproto/repo/cbor.js';
import { cidOf, linkTo } from '../../../src/atproto/repo/cid.js';
import { signCommit } from '../../../src/atproto/repo/commit.js';
import { blockOf, cidOfSubtree, Mst } from '../../../src/atproto/repo/mst.js';
import { tidAt } from '../../../src/atproto/repo/syntax.js';
import { utf8 } from '../../../src/base/bytes.js';
import { generatePrivateKey, publicKeyOf } from '../../../src/crypto/keys.js';
import { encodeMultikey } from '../../../src/identity/multikey.js';

let made = 0;

/** An account that signs its own commits. It starts with an empty one, whose message is `first`. */
export class TestRepo {
  records = new Map();
  tree = Mst.empty;
  #micros = 0;
  #keys = 0;

  constructor({ seed = `repo ${made++}`, did, curve = 'secp256k1', now = Date.now } = {}) {
    Object.assign(this, { seed, curve, now, did: did ?? `did:plc:${cidOf(utf8(String(seed))).slice(10, 34)}` });
    this.rotateKey();
    this.first = this.commit([]);
  }

  get data() {
    return this.tree.cid;
  }

  get state() {
    return { rev: this.rev, data: this.data };
  }

  rotateKey() {
    this.privateKey = generatePrivateKey(this.curve, utf8(`${this.seed} ${this.#keys++}`));
    this.key = publicKeyOf(this.privateKey);
    this.didKey = `did:key:${encodeMultikey(this.key)}`;
  }

  /** Takes `{ path, record }`, with `null` to delete. Returns the `#commit` payload, without `seq`. */
  commit(writes) {
    const before = this.head && { commit: this.head, tree: this.tree };
    for (const { path, record } of writes) {
      const bytes = record && encodeCbor(record);
      if (bytes) this.records.set(path, { cid: cidOf(bytes), bytes });
      else this.records.delete(path);
      this.tree = this.tree.with(path, bytes && cidOf(bytes));
    }
    this.#micros = Math.max(this.#micros + 1, Math.floor(this.now() * 1000));
    this.rev = tidAt(this.#micros);
    this.head = signCommit({ did: this.did, rev: this.rev, data: this.data }, this.privateKey);
    return composeCommit(before, { commit: this.head, tree: this.tree }, (path) => this.records.get(path).bytes);
  }

  /** The `#sync` payload, without `seq`. */
  sync() {
    const blocks = writeCar(this.head.cid, [[this.head.cid, this.head.bytes]]);
    return { did: this.did, rev: this.rev, time: new Date(this.now()).toISOString(), blocks };
  }

  /** `[cid, bytes]` in pre-order. */
  blocks() {
    const blocks = [[this.head.cid, this.head.bytes]];
    const visit = (node) => {
      blocks.push([cidOfSubtree(node), blockOf(node)]);
      node.children.forEach((child, index) => {
        if (child) visit(child);
        if (index < node.keys.length) blocks.push([node.values[index], this.records.get(node.keys[index]).bytes]);
      });
    };
    visit(this.tree.root);
    return blocks;
  }

  car() {
    return writeCar(this.head.cid, this.blocks());
  }
}

/** What `encodeCbor` takes, from the JSON form that recorded vectors have. */
export const fromJson = (json) =>
  JSON.parse(JSON.stringify(json), (_, value) => {
    if (typeof value?.$link === 'string') return linkTo(value.$link);
    return typeof value?.$bytes === 'string' ? Buffer.from(value.$bytes, 'base64') : value;
  });
