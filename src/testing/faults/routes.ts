import type { Server } from '../../wire/server/server.js';
import type { Incarnation, Simulation } from '../simulation.js';

/** A node as the network sees it. */
export interface Station {
  readonly name: string;
  /** Absent while it is down, or starting. */
  readonly listening: { readonly incarnation: Incarnation; readonly server: Server } | undefined;
  /** Whether its disk lists this message as refused or blocked. */
  listsAsRefused(cid: string): boolean;
}

/** One end of an exchange. */
export interface Party {
  readonly station: Station;
  readonly incarnation: Incarnation;
}

/** Who can reach whom, and how long it takes. */
export class Routes {
  readonly #blocked = new Set<string>();
  readonly #lastArrival = new Map<string, number>();
  /** Told whenever a route opens or closes, or a process ends. */
  readonly watchers = new Set<() => void>();
  /** Told of every frame, header and body as it leaves a node, whether or not it arrives. */
  onSent: (from: Station, to: Station, sent: string | Uint8Array) => void = () => undefined;

  constructor(private readonly simulation: Simulation) {}

  isOpen(from: Station, to: Station): boolean {
    return !this.#blocked.has(nameOf(from, to));
  }

  block(from: Station, to: Station): void {
    this.#blocked.add(nameOf(from, to));
    this.changed();
  }

  open(from: Station, to: Station): void {
    this.#blocked.delete(nameOf(from, to));
    this.changed();
  }

  openAll(): void {
    this.#blocked.clear();
    this.changed();
  }

  changed(): void {
    for (const watcher of [...this.watchers]) watcher();
  }

  /** When something that is sent now arrives. `notBefore` keeps the order within one socket. */
  arrival(from: Station, to: Station, notBefore = 0): number {
    const { simulation } = this;
    const route = nameOf(from, to);
    const delayMs = simulation.strikes('delay', route)
      ? simulation.dice.spread(100, 8_000)
      : simulation.dice.spread(1, 40);
    const at = Math.max(notBefore, simulation.scheduler.now + delayMs);
    if (at < (this.#lastArrival.get(route) ?? 0)) simulation.faults.reordering++;
    else this.#lastArrival.set(route, at);
    return at;
  }

  /** Resolves on arrival, and never if the route is closed by then. */
  travel(from: Station, to: Station): Promise<void> {
    const { scheduler } = this.simulation;
    return new Promise((arrive) =>
      scheduler.after(this.arrival(from, to) - scheduler.now, () => this.isOpen(from, to) && arrive()),
    );
  }
}

export const nameOf = (from: Station, to: Station): string => `${from.name}>${to.name}`;
