import type { ByteStream } from '../base/bytes.js';

interface Sink {
  write(chunk: Uint8Array): boolean;
  end(): unknown;
  once(name: 'drain', listener: () => void): unknown;
}

/**
 * As much of Node's `Readable` as the reference uses on a write's data: `on` for small data, and `pipe` for large.
 * It is made here because this code runs in browsers too.
 */
export class Source {
  readonly #sinks: Sink[] = [];
  readonly #listeners = new Map<string, (chunk?: Uint8Array) => void>();
  #isFlowing = false;
  #broken: { error: unknown } | undefined;

  constructor(private readonly stream: ByteStream) {}

  on(name: string, listener: (chunk?: Uint8Array) => void): this {
    this.#listeners.set(name, listener);
    this.#start();
    return this;
  }

  pipe(sink: Sink): Sink {
    this.#sinks.push(sink);
    this.#start();
    return sink;
  }

  /** Throws if the source broke. The stream itself just ends then, or the reference would wait for ever. */
  throwIfBroken(): void {
    if (this.#broken) throw this.#broken.error;
  }

  /** Starts the flow. The first chunk takes at least a microtask, by when all readers are attached. */
  #start(): void {
    if (!this.#isFlowing) void this.#flow();
    this.#isFlowing = true;
  }

  async #flow(): Promise<void> {
    try {
      for await (const chunk of this.stream) {
        this.#listeners.get('data')?.(chunk);
        const full = this.#sinks.filter((sink) => !sink.write(chunk));
        await Promise.all(full.map((sink) => new Promise<void>((resolve) => sink.once('drain', resolve))));
      }
    } catch (error) {
      this.#broken = { error };
    }
    this.#listeners.get('end')?.();
    for (const sink of this.#sinks) sink.end();
  }
}
