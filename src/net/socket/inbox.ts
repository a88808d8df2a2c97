import { assert } from '../../base/error.js';
import type { Frame, Socket } from '../port.js';

type Handlers = Parameters<Socket['listen']>[0];

/** The receiving half of every socket: frames in order, none before `listen` or while paused, and `closed` last. */
export class Inbox {
  readonly #waiting: Frame[] = [];
  #handlers: Handlers | undefined;
  #paused = false;
  #cause: string | undefined;
  #finished = false;

  get closed(): boolean {
    return this.#cause !== undefined;
  }

  /** Whether a frame would be delivered now. */
  get flowing(): boolean {
    return this.#handlers !== undefined && !this.#paused;
  }

  listen(handlers: Handlers): void {
    assert(!this.#handlers, 'a socket has one listener');
    this.#handlers = handlers;
    this.#deliverSoon();
  }

  setPaused(paused: boolean): void {
    this.#paused = paused;
    this.#deliverSoon();
  }

  add(frame: Frame): void {
    if (this.closed) return;
    this.#waiting.push(frame);
    this.#deliverSoon();
  }

  /** The other end is gone. What it sent is still delivered, paused or not, so that nobody waits for a dead socket. */
  end(cause: string): void {
    if (this.closed) return;
    this.#cause = cause;
    this.#deliverSoon();
  }

  /** This end has closed, and wants no more frames. */
  abandon(cause: string): void {
    this.end(cause);
    this.#waiting.length = 0;
  }

  // Delivers in a microtask, since the caller may be half way through changing its state.
  #deliverSoon(): void {
    void Promise.resolve().then(() => this.#deliver());
  }

  #deliver(): void {
    const handlers = this.#handlers;
    if (!handlers || this.#finished) return;
    while (!this.#paused || this.closed) {
      const next = this.#waiting.shift();
      if (next === undefined) break;
      handlers.frame(next);
    }
    if (this.#cause === undefined) return;
    this.#finished = true;
    handlers.closed(this.#cause);
  }
}
