/** `RecordsSubscribe` at other providers, on one socket for each, and at this one with none. */
import { ReplicaError } from '../../base/error.js';
import { withTimeout } from '../../base/timeout.js';
import { CONNECT_TIMEOUT_MS } from '../../net/limits.js';
import { type Listener, unlimitedSizes } from '../../wire/client/channel.js';
import { subscribeMessage } from '../../wire/dwn/subscribe.js';
import { errorIn } from '../../wire/client/replies.js';
import { SUBSCRIBE_MESSAGE } from '../../wire/protocol/protocol.js';
import { SocketChannel } from '../../wire/client/socket-channel.js';
import { Subscription } from '../../wire/server/subscription.js';
import type { Tenants } from '../inbox/receiver.js';
import type { Peers } from '../peers.js';

export interface FeedListener {
  frame(frame: unknown): void;
  ended(error: unknown): void;
}

export interface OpenFeed {
  ack(frames: number): void;
  close(): void;
}

interface Shared {
  readonly channel: Promise<SocketChannel>;
  users: number;
}

const ENDED = new ReplicaError('Disconnected', 'The subscription has ended.', { transient: true });

export class FeedLines {
  readonly #sockets = new Map<string, Shared>();

  constructor(
    private readonly peers: Peers,
    private readonly tenants: Tenants,
  ) {}

  /** Throws the refusal. */
  open(endpoint: string, target: string, message: object, listener: FeedListener): Promise<OpenFeed> {
    const isHere = endpoint === this.peers.options.self?.endpoint;
    return isHere ? this.#openHere(target, message, listener) : this.#openAt(endpoint, target, message, listener);
  }

  async #openAt(endpoint: string, target: string, message: object, listener: FeedListener): Promise<OpenFeed> {
    const shared = this.#sockets.get(endpoint) ?? this.#connect(endpoint);
    shared.users++;
    const inner: Listener = {
      frame: (frame) => listener.frame(frame),
      ended: (reply) => listener.ended(errorIn(reply) ?? ENDED),
    };
    const channel = await shared.channel;
    const stopListening = channel.whenClosed((error) => listener.ended(error));
    const close = (): void => {
      stopListening();
      if (--shared.users > 0) channel.unsubscribe(inner);
      else channel.close(ENDED);
    };
    try {
      const error = errorIn(await channel.subscribe(SUBSCRIBE_MESSAGE, JSON.stringify({ target, message }), inner));
      if (error) throw error;
    } catch (error) {
      close();
      throw error;
    }
    return { ack: (frames) => channel.ack(inner, frames), close };
  }

  #connect(endpoint: string): Shared {
    const { network, services, signal } = this.peers.options;
    const forget = (): void => void (this.#sockets.get(endpoint) === shared && this.#sockets.delete(endpoint));
    const channel = withTimeout(services.clock, CONNECT_TIMEOUT_MS, signal, (limited) =>
      network.connect(endpoint, { signal: limited }),
    ).then((socket) => new SocketChannel(socket, services.clock, unlimitedSizes(), forget));
    channel.catch(forget);
    const shared = { channel, users: 0 };
    this.#sockets.set(endpoint, shared);
    return shared;
  }

  async #openHere(target: string, message: object, listener: FeedListener): Promise<OpenFeed> {
    const owner = await this.tenants.open(target);
    if (!owner) throw new ReplicaError('TenantNotHosted', 'The owner is not a tenant here.', { status: 401 });
    const { reply, feed } = await subscribeMessage(owner, message);
    if (!feed) throw errorIn(reply) ?? ENDED;
    const subscription = new Subscription(owner, feed, (json) => Promise.resolve(listener.frame(JSON.parse(json))));
    subscription.run().catch((error: unknown) => listener.ended(error));
    return { ack: (frames) => subscription.ack({ frames }), close: () => subscription.close() };
  }
}
