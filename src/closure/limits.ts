export const MAX_CLOSURE_DEPTH = 32;
/** One walk keeps about this many needs in memory, and returns the rest unvisited. */
export const MAX_WALK_NEEDS = 5_000;
