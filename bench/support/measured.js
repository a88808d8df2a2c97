// Processes whose memory can be asked for.
import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { owner } from './chat.js';

const MAIN = new URL('../../dist/cli/main.js', import.meta.url);
const PROBE = new URL('probe.js', import.meta.url);

export const MB = 1e6;

export class Measured {
  /** The CPU time of its main thread, once it has ended. */
  mainThreadSeconds;
  #output = '';
  #peak;
  #closed;

  /** Runs the command line, or another `script`. */
  constructor(args, script = MAIN) {
    this.child = fork(script, args, { execArgv: ['--import', PROBE.href], silent: true });
    for (const stream of [this.child.stdout, this.child.stderr]) stream.on('data', (text) => (this.#output += text));
    this.child.on('message', ({ peak, mainThreadSeconds }) => {
      this.#peak ??= peak;
      this.mainThreadSeconds ??= mainThreadSeconds;
    });
    this.#closed = once(this.child, 'close');
  }

  /** A provider that is listening, with its `url`. */
  static async serve(data) {
    const provider = new Measured(['serve', '--data', data, '--port', '0', '--tenant', owner.did]);
    while (!(provider.url = /listening on (\S+)\n/.exec(provider.#output)?.[1])) {
      await provider.#whileAlive(once(provider.child.stdout, 'data'));
    }
    return provider;
  }

  /** Sends a message, and gives the field `name` of the next one that has it. */
  ask(question, name) {
    this.child.send(question);
    return this.next(name);
  }

  next(name) {
    const { child } = this;
    const answer = new Promise((resolve) => {
      const hear = (message) => name in message && (child.off('message', hear), resolve(message[name]));
      child.on('message', hear);
    });
    return this.#whileAlive(answer);
  }

  /** Bytes that it has `held` on and beside the heap after a collection, its `rss`, and its open `handles`. */
  measure() {
    return this.ask('measure', 'measured');
  }

  /** Waits for it to succeed. Gives the most bytes that it ever had resident. */
  async peak() {
    const [code] = await this.#closed;
    assert.equal(code, 0, this.#output);
    return this.#peak;
  }

  stop() {
    this.child.kill();
    return this.#closed;
  }

  #whileAlive(promise) {
    return Promise.race([promise, this.#closed.then(() => assert.fail(`A process has ended: ${this.#output}`))]);
  }
}
