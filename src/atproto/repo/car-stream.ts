import { setImmediate as nextTurn } from 'node:timers/promises';
import type { ByteStream } from '../../base/bytes.js';
import { ReplicaError } from '../../base/error.js';
import { BlockIndex } from './block-index.js';
import { carCut, readBlock, readHeader, type Section, sectionAt } from './car.js';
import { asBuffer, type Cid, CID_BYTES, readCid } from './cid.js';
import type { Kept } from './spool.js';

/** The bytes handled between two yields to the event loop. It also bounds what a kept record pins in memory. */
const STEP_BYTES = 256 * 1024;
/** One read of this size gets most blocks whole. */
const USUAL_BLOCK_BYTES = 640;

export const repoTooLarge = (maxBytes: number): ReplicaError =>
  new ReplicaError('RepoTooLarge', `The repository has more than ${maxBytes} bytes.`);

/**
 * Hands out the blocks of a streamed CAR by CID. While blocks are asked for in the order they come, none is buffered.
 * At the first that is not, the rest is read and indexed, and all further blocks come from `kept`. If `kept` has bytes
 * already, they are the start of the CAR.
 */
export class CarStream {
  readonly #source: AsyncIterator<Uint8Array>;
  #unread: Buffer = Buffer.alloc(0);
  /** The bytes at hand. They start at `#base` in the CAR, and are used up to `#at`. */
  #window: Buffer = Buffer.alloc(0);
  #base = 0;
  #at = 0;
  #firstBlockAt = 0;
  #outOfOrder = false;
  #index: BlockIndex | undefined;

  constructor(
    stream: ByteStream,
    private readonly kept: Kept,
    private readonly maxBytes: number,
  ) {
    this.#source = stream[Symbol.asyncIterator]();
  }

  async root(): Promise<Cid> {
    for (;;) {
      const header = readHeader(this.#window);
      if (header) {
        this.#firstBlockAt = this.#at = header.end;
        return header.root;
      }
      if (!(await this.#advance())) throw carCut(0);
    }
  }

  /** The block, if it can be had without waiting. Otherwise ask `get`. */
  take(cid: Cid): Uint8Array | undefined {
    if (this.#index) return this.#index.find(cid, (position) => this.#keptBlock(cid, position));
    const section = this.#outOfOrder ? undefined : this.#next();
    if (!section) return undefined;
    const block = readBlock(this.#window, section);
    if (block?.cid === cid) return block.bytes;
    this.#outOfOrder = true;
    return undefined;
  }

  /** The block, or `undefined` if the CAR does not have it. */
  async get(cid: Cid): Promise<Uint8Array | undefined> {
    for (;;) {
      const bytes = this.take(cid);
      if (bytes || this.#index) return bytes;
      if (this.#outOfOrder || !(await this.#advance())) await this.#indexAll();
    }
  }

  /** Checks the blocks that nothing asked for, up to the end. */
  async finish(index?: BlockIndex): Promise<void> {
    if (this.#index) return;
    const checkedTo = this.#base + this.#at;
    if (index) [this.#window, this.#base, this.#at] = [Buffer.alloc(0), this.#firstBlockAt, 0];
    do {
      for (let position = this.#base + this.#at, section; (section = this.#next()); position = this.#base + this.#at) {
        if (position >= checkedTo) readBlock(this.#window, section);
        if (section.end - section.start >= CID_BYTES) index?.add(this.#window, section.start, position);
      }
    } while (await this.#advance());
  }

  async close(): Promise<void> {
    await Promise.allSettled([this.#source.return?.()]);
  }

  async #indexAll(): Promise<void> {
    const index = new BlockIndex();
    await this.finish(index);
    index.seal();
    this.#index = index;
  }

  #next(): Section | undefined {
    const section = sectionAt(this.#window, this.#at);
    if (!section || section.end > this.#window.length) return undefined;
    this.#at = section.end;
    return section;
  }

  #keptBlock(cid: Cid, position: number): Buffer | undefined {
    const bytes = this.kept.read(position, USUAL_BLOCK_BYTES);
    const { start, end } = sectionAt(bytes, 0) as Section;
    if (readCid(bytes, start) !== cid) return undefined;
    return (end > bytes.length ? this.kept.read(position, end) : bytes).subarray(start + CID_BYTES, end);
  }

  /** Moves the window on. False at the end of the CAR, which must also be the end of a block. */
  async #advance(): Promise<boolean> {
    const parts = [this.#window.subarray(this.#at)];
    let held = this.#window.length - this.#at;
    // A large block that comes in small pieces is copied once, not once for each.
    const wanted = this.#firstBlockAt === 0 ? 0 : (sectionAt(this.#window, this.#at)?.end ?? 0) - this.#at;
    do {
      const piece = await this.#pieceAt(this.#base + this.#at + held);
      if (!piece && held > 0) throw carCut(this.kept.size);
      if (!piece) return false;
      held += piece.length;
      parts.push(piece);
    } while (held < wanted);
    [this.#window, this.#base, this.#at] = [Buffer.concat(parts), this.#base + this.#at, 0];
    return true;
  }

  async #pieceAt(position: number): Promise<Buffer | undefined> {
    if (position < this.kept.size) return nextTurn(this.kept.read(position, STEP_BYTES));
    while (this.#unread.length === 0) {
      const next = await this.#source.next();
      if (next.done) return undefined;
      this.#unread = asBuffer(next.value);
    }
    const piece = this.#unread.subarray(0, STEP_BYTES);
    this.#unread = this.#unread.subarray(piece.length);
    if (position + piece.length > this.maxBytes) throw repoTooLarge(this.maxBytes);
    await this.kept.append(piece);
    return piece;
  }
}
