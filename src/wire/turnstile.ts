import type { Clock } from '../base/clock.js';

const PLACES = 4;
/** Whoever takes longer waits for something else, such as a digest that is being built, and gives up its place. */
const PLACE_HELD_MS = 20;

/** Lets a few in at a time, in the order in which they came. */
export class Turnstile {
  readonly #inside = new Set<object>();
  readonly #waiting: (() => void)[] = [];
  #cancelTimer: (() => void) | undefined;

  constructor(private readonly clock: Clock) {}

  /** Resolves to the function that gives the place back. */
  enter(): Promise<() => void> {
    return new Promise((entered) => {
      const leave = (): void => void (this.#inside.delete(leave) && this.#admit());
      this.#waiting.push(() => (this.#inside.add(leave), entered(leave)));
      this.#admit();
    });
  }

  #admit(): void {
    while (this.#inside.size < PLACES && this.#waiting.length > 0) {
      this.#cancelTimer?.();
      this.#cancelTimer = undefined;
      this.#waiting.shift()?.();
    }
    if (this.#waiting.length === 0) return;
    this.#cancelTimer ??= this.clock.after(PLACE_HELD_MS, () => {
      this.#inside.clear();
      this.#admit();
    });
  }
}
