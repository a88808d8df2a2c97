/** What a tab has asked and has no answer to yet. It outlasts any one leader. */
import { onAbort } from '../../base/abort.js';
import type { Answer, Request } from './messages.js';
import { packArguments } from './values.js';

interface Asked {
  request: Request;
  take(answer: Answer): void;
}

export class Requests {
  /** In the order of asking, which a new leader gets them in. */
  readonly #asked = new Map<number, Asked>();
  readonly #running = new Set<Promise<unknown>>();
  #lastId = 0;
  #send: ((request: Request) => void) | undefined;
  #failure: Error | undefined;

  /** Without `send`, requests wait for the next leader. */
  turnTo(send: ((request: Request) => void) | undefined): void {
    this.#send = send;
    for (const { request } of [...this.#asked.values()]) send?.(request);
  }

  take(answer: Answer): void {
    this.#asked.get(answer.id)?.take(answer);
  }

  call(method: string, given: readonly unknown[], link?: number): Promise<unknown> {
    const result = this.#call(method, given, link);
    const done: Promise<unknown> = result.catch(() => undefined).finally(() => this.#running.delete(done));
    this.#running.add(done);
    return result;
  }

  newId(): number {
    return ++this.#lastId;
  }

  /** It stands until `forget`. A second one with the same id takes its place. */
  ask(request: Request, take: (answer: Answer) => void): void {
    if (this.#failure) throw this.#failure;
    this.#asked.set(request.id, { request, take });
    this.#send?.(request);
  }

  forget(id: number): void {
    this.#asked.delete(id);
  }

  async idle(): Promise<void> {
    await Promise.all(this.#running);
  }

  /** Rejects all that is asked, now or later. */
  fail(error: Error): void {
    this.#failure ??= error;
    this.#send = undefined;
    for (const id of [...this.#asked.keys()]) this.take({ type: 'error', id, value: error });
  }

  async #call(method: string, given: readonly unknown[], link: number | undefined): Promise<unknown> {
    const { args: packed, signal } = packArguments(given);
    const args = packed instanceof Promise ? await packed : packed;
    signal?.throwIfAborted();
    const request = { type: 'call', id: this.newId(), link, method, args } as const;
    const { id } = request;
    let stopListening: (() => void) | undefined;
    return new Promise((resolve, reject) => {
      const take = (answer: Answer): void => {
        if (answer.type === 'signed') {
          this.#asked.set(id, { request: { ...request, earlier: answer.cid }, take });
          return this.#send?.({ type: 'noted', id });
        }
        this.forget(id);
        stopListening?.();
        if (answer.type === 'result') resolve(answer.value);
        // eslint-disable-next-line @typescript-eslint/prefer-promise-reject-errors -- a signal's reason may be anything
        else reject(answer.value);
      };
      this.ask(request, take);
      if (!signal) return;
      stopListening = onAbort(signal, () => {
        this.#send?.({ type: 'abort', id });
        take({ type: 'error', id, value: signal.reason });
      });
    });
  }
}
