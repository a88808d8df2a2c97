/** A tab's proxy for a link that the leader runs. */
import { Emitter } from '../../base/emitter.js';
import { ReplicaError } from '../../base/error.js';
import type { Link, LinkEvents, LinkStatus } from '../../link/interface.js';
import type { LinkRecord } from '../../link/ledger.js';
import type { SyncOptions } from '../interface.js';
import type { Requests } from './requests.js';

export class TabLink extends Emitter<LinkEvents> implements Link {
  /** The status that the leader last sent. */
  status: LinkStatus;
  readonly #id: number;
  readonly #closed = new AbortController();
  #closing: Promise<void> | undefined;

  constructor(
    private readonly requests: Requests,
    record: LinkRecord,
  ) {
    super();
    this.#id = requests.newId();
    this.status = { ...record, pulled: 0, pushed: 0, refused: 0, remaining: 0, connected: false, inFlight: 0 };
  }

  get isClosing(): boolean {
    return this.#closing !== undefined;
  }

  /** Asks the leader to open the link. It is called again when the grants change. */
  open(url: string, options: SyncOptions, isGuarded: boolean): void {
    this.requests.ask({ type: 'link', id: this.#id, url, options, isGuarded }, (answer) => {
      if (answer.type !== 'event') return;
      this.status = answer.status;
      if (answer.name) this.emit(answer.name, answer.value as never);
    });
  }

  synced({ signal }: { signal?: AbortSignal } = {}): Promise<{ root: string }> {
    const until = AbortSignal.any([this.#closed.signal, ...(signal ? [signal] : [])]);
    return this.requests.call('synced', [{ signal: until }], this.#id) as Promise<{ root: string }>;
  }

  async pause(): Promise<void> {
    if (!this.#closing) await this.requests.call('pause', [], this.#id);
  }

  async resume(): Promise<void> {
    if (!this.#closing) await this.requests.call('resume', [], this.#id);
  }

  close(): Promise<void> {
    this.#closed.abort(new ReplicaError('LinkClosed', 'The link is closed.'));
    // It fails only if the whole replica has, and then nothing is left to close.
    const forget = (): void => this.requests.forget(this.#id);
    return (this.#closing ??= this.requests.call('close', [], this.#id).then(forget, forget));
  }
}
