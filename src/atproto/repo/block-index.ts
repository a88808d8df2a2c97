import { randomInt } from 'node:crypto';
import { type Cid, CID_BYTES, DIGEST_AT, writeCid } from './cid.js';

/** The limit on positions. A position and a tag share the 53 bits that a number holds exactly. */
export const MAX_POSITION = 2 ** 33;
const TAG_BITS = 20;

/** Where each block of a CAR starts, in 8 bytes a block. A CID is kept only as a short tag, so a hit may be false. */
export class BlockIndex {
  #entries = new Float64Array(1024);
  #count = 0;
  /** Where each tag's entries start, once they are sorted. Coarser than the tags for a small CAR. */
  #starts = new Uint32Array(0);
  #shift = 0;
  readonly #binary = Buffer.alloc(CID_BYTES);
  /** The salts of the tags. They are secret, so that nobody can mine colliding blocks, and affect no result. */
  readonly #salts = [randomInt(2 ** 32) | 1, randomInt(2 ** 32) | 1] as const;

  /** Indexes the block that starts at `position`. Its CID is in `car` at `at`. */
  add(car: Buffer, at: number, position: number): void {
    if (this.#count === this.#entries.length) {
      const grown = new Float64Array(this.#count * 2);
      grown.set(this.#entries);
      this.#entries = grown;
    }
    this.#entries[this.#count++] = this.#tag(car, at) * MAX_POSITION + position;
  }

  /** Sorts the index. Call it once, between the last `add` and the first `find`. */
  seal(): void {
    this.#entries = this.#entries.subarray(0, this.#count).sort();
    this.#shift = Math.max(0, TAG_BITS - (32 - Math.clz32(this.#count)));
    this.#starts = new Uint32Array(2 ** (TAG_BITS - this.#shift));
    for (let at = this.#count - 1; at >= 0; at--) {
      this.#starts[((this.#entries[at] as number) / MAX_POSITION) >>> this.#shift] = at;
    }
  }

  /** Tries `readAt` at each position where the block may be, and returns its first result. */
  find<T>(cid: Cid, readAt: (position: number) => T | undefined): T | undefined {
    writeCid(cid, this.#binary, 0);
    const tag = this.#tag(this.#binary, 0);
    for (let at = this.#starts[tag >>> this.#shift] as number; at < this.#count; at++) {
      const position = (this.#entries[at] as number) - tag * MAX_POSITION;
      if (position >= MAX_POSITION) break;
      const found = position < 0 ? undefined : readAt(position);
      if (found !== undefined) return found;
    }
    return undefined;
  }

  #tag(bytes: Buffer, at: number): number {
    const word = (index: 0 | 1): number => Math.imul(bytes.readInt32LE(at + DIGEST_AT + 4 * index), this.#salts[index]);
    return (word(0) + word(1)) >>> (32 - TAG_BITS);
  }
}
