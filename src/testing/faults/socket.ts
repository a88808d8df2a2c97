/** A simulated socket. It keeps frames in order, and loses them only when it dies. */
import { fromUtf8 } from '../../base/bytes.js';
import { Inbox } from '../../net/socket/inbox.js';
import { HEARTBEAT_INTERVAL_MS, MAX_SILENT_HEARTBEATS } from '../../net/limits.js';
import type { Socket } from '../../net/port.js';
import { nameOf, type Party, type Routes } from './routes.js';
import type { Simulation } from '../simulation.js';
import { Wiretap } from '../checks/wiretap.js';

/** One direction. While its route is closed it holds its frames back, as TCP does. */
class Pipe {
  readonly inbox = new Inbox();
  /** The frames in flight. `undefined` means that the sender has closed. */
  readonly #queue: { readonly text: string | undefined; readonly at: number }[] = [];
  #isSilenced = false;
  #sawSenderDie = false;
  #cancelHeartbeat: (() => void) | undefined;

  constructor(
    private readonly simulation: Simulation,
    private readonly routes: Routes,
    private readonly from: Party,
    private readonly to: Party,
  ) {}

  add(text: string | undefined): void {
    const { scheduler } = this.simulation;
    if (text !== undefined) this.routes.onSent(this.from.station, this.to.station, text);
    const at = this.routes.arrival(this.from.station, this.to.station, this.#queue.at(-1)?.at);
    const entry = { text, at };
    this.#queue.push(entry);
    scheduler.after(at - scheduler.now, () => {
      // Sums of fractions may come out a hair early.
      entry.at = 0;
      this.#deliver();
    });
  }

  /** Drops all further frames, without telling either end. */
  silence(): void {
    this.#isSilenced = true;
    this.review();
  }

  /** Loses what is on its way. The receiver is told. */
  cut(): void {
    this.#queue.length = 0;
    this.add(undefined);
  }

  get isFinished(): boolean {
    return this.inbox.closed || this.to.incarnation.isOver;
  }

  review(): void {
    const { scheduler, dice } = this.simulation;
    if (this.from.incarnation.isOver && !this.#sawSenderDie) {
      this.#sawSenderDie = true;
      // The system closes a killed process's sockets. After a power cut nobody does.
      if (dice.chance(0.7)) this.add(undefined);
      else this.#isSilenced = true;
    }
    if (this.#isFlowing) {
      this.#cancelHeartbeat?.();
      this.#cancelHeartbeat = undefined;
      return void scheduler.after(0, () => this.#deliver());
    }
    const silenceMs = (MAX_SILENT_HEARTBEATS - dice.random()) * HEARTBEAT_INTERVAL_MS;
    this.#cancelHeartbeat ??= scheduler.after(silenceMs, () => {
      if (this.isFinished) return;
      this.simulation.reach('heartbeat ends a socket');
      this.inbox.end('The other end has been silent.');
    });
  }

  get #isFlowing(): boolean {
    return !this.#isSilenced && this.routes.isOpen(this.from.station, this.to.station);
  }

  #deliver(): void {
    while (this.#isFlowing && !this.isFinished && this.#queue[0]?.at === 0) {
      const text = this.#queue.shift()?.text;
      if (text === undefined) this.inbox.end('The other end closed the connection.');
      else this.inbox.add(text);
    }
  }
}

export function openSocket(
  simulation: Simulation,
  routes: Routes,
  client: Party,
  server: Party,
): { client: Socket; server: Socket; isOpenAtClient(): boolean } {
  const [up, down] = [new Pipe(simulation, routes, client, server), new Pipe(simulation, routes, server, client)];
  const name = nameOf(client.station, server.station);
  const wiretap = new Wiretap(simulation, client.station, server.station);
  const review = (): void => {
    if (up.isFinished && down.isFinished) routes.watchers.delete(review);
    else for (const pipe of [up, down]) pipe.review();
  };
  routes.watchers.add(review);

  const end = ({ incarnation }: Party, incoming: Pipe, outgoing: Pipe, tap: (text: string) => string): Socket => ({
    send(frame) {
      if (incarnation.isOver || incoming.inbox.closed) return Promise.resolve();
      outgoing.add(tap(typeof frame === 'string' ? frame : fromUtf8(frame)));
      if (simulation.strikes('cut socket', name)) for (const pipe of [up, down]) pipe.cut();
      if (simulation.strikes('silent socket', name)) for (const pipe of [up, down]) pipe.silence();
      return Promise.resolve();
    },
    listen: (handlers) =>
      incoming.inbox.listen({
        frame: (frame) => incarnation.isOver || handlers.frame(frame),
        closed(cause) {
          if (incarnation.isOver) return;
          outgoing.add(undefined);
          handlers.closed(cause);
        },
      }),
    setPaused: (paused) => incoming.inbox.setPaused(paused),
    close: (cause) => incoming.inbox.abandon(cause),
  });
  return {
    client: end(client, down, up, (text) => wiretap.fromClient(text)),
    server: end(server, up, down, (text) => wiretap.fromServer(text)),
    isOpenAtClient: () => !down.isFinished,
  };
}
