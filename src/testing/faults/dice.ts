import { required } from '../../base/error.js';
import { sha256 } from '../../crypto/hash.js';

/** A seeded random generator (Marsaglia's xorshift128). The seed is a name. */
export class Dice {
  readonly #state: [number, number, number, number];

  constructor(name: string) {
    const words = new DataView(Uint8Array.from(sha256(name)).buffer);
    this.#state = [words.getInt32(0), words.getInt32(4), words.getInt32(8), words.getInt32(12)];
  }

  /** In [0, 1). */
  readonly random = (): number => {
    const state = this.#state;
    const mixed = state[0] ^ (state[0] << 11);
    state[0] = state[1];
    state[1] = state[2];
    state[2] = state[3];
    state[3] ^= (state[3] >>> 19) ^ mixed ^ (mixed >>> 8);
    return (state[3] >>> 0) / 2 ** 32;
  };

  chance(probability: number): boolean {
    return probability > 0 && this.random() < probability;
  }

  /** A whole number from `min` to `max`, both included. */
  int(min: number, max: number): number {
    return min + Math.floor(this.random() * (max - min + 1));
  }

  /** Each order of magnitude between the bounds is equally likely. */
  spread(min: number, max: number): number {
    return min * (max / min) ** this.random();
  }

  pick<T>(items: readonly T[]): T {
    return required(this.pickIfAny(items), 'something to pick');
  }

  pickIfAny<T>(items: readonly T[]): T | undefined {
    return items[this.int(0, items.length - 1)];
  }

  weighted<Key extends string>(weights: Readonly<Record<Key, number>>): Key {
    const entries = Object.entries(weights) as [Key, number][];
    let rest = this.random() * entries.reduce((sum, [, weight]) => sum + weight, 0);
    return required(
      entries.find(([, weight]) => (rest -= weight) < 0),
      'a choice with weight',
    )[0];
  }
}
