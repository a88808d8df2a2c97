export const MAX_CLOSURE_DEPTH = 32;
/** One walk holds about this many needs in memory, and hands back the rest. */
export const MAX_WALK_NEEDS = 5_000;
