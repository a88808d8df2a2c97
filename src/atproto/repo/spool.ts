import { randomUUID } from 'node:crypto';
import { appendFileSync, readSync } from 'node:fs';
import { type FileHandle, open, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { explainDiskError } from '../../store/folder.node.js';

const MEMORY_BYTES = 8 * 1024 * 1024;

/** Keeps bytes for a second look: in memory while few, then in a file without a name, which no crash leaves behind. */
export class Spool {
  size = 0;
  #memory = Buffer.alloc(0);
  #file: FileHandle | undefined;

  constructor(private readonly folder: string) {}

  async append(bytes: Uint8Array): Promise<void> {
    const size = this.size + bytes.length;
    if (size <= MEMORY_BYTES) {
      if (size > this.#memory.length) this.#memory = Buffer.concat([this.#memory], Math.min(size * 2, MEMORY_BYTES));
      this.#memory.set(bytes, this.size);
    } else {
      await this.#write(bytes).catch((error: unknown) => {
        throw explainDiskError(error, this.folder);
      });
    }
    this.size = size;
  }

  /** Synchronous, as the writes are: the page cache answers sooner than a thread, and a CAR in no order takes a read a block. */
  read(position: number, length: number): Buffer {
    length = Math.min(length, this.size - position);
    if (!this.#file) return this.#memory.subarray(position, position + length);
    const bytes = Buffer.allocUnsafe(length);
    return bytes.subarray(0, readSync(this.#file.fd, bytes, 0, length, position));
  }

  async close(): Promise<void> {
    await this.#file?.close();
  }

  async #write(bytes: Uint8Array): Promise<void> {
    if (!this.#file) {
      const path = join(this.folder, `dwn-replica-${randomUUID()}.car`);
      this.#file = await open(path, 'ax+', 0o600);
      await rm(path);
      appendFileSync(this.#file.fd, this.#memory.subarray(0, this.size));
      this.#memory = Buffer.alloc(0);
    }
    appendFileSync(this.#file.fd, bytes);
  }
}
