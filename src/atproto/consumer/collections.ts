/** The collection filter: NSIDs, and prefixes that end in `.*`. An empty filter keeps everything. */
import { quote, ReplicaError } from '../../base/error.js';
import { isNsid } from '../repo/syntax.js';

export function checkCollection(pattern: string): string {
  // A prefix is sound if some NSID starts with it.
  if (isNsid(pattern.endsWith('.*') ? `${pattern.slice(0, -1)}a.a` : pattern)) return pattern;
  throw new ReplicaError(
    'CollectionInvalid',
    `${quote(pattern)} is neither an NSID, such as app.bsky.feed.post, nor a prefix, such as app.bsky.graph.*.`,
  );
}

const startOf = (pattern: string): string => (pattern.endsWith('*') ? pattern.slice(0, -1) : `${pattern}/`);

export function pathFilter(patterns: readonly string[]): (path: string) => boolean {
  const starts = patterns.map(startOf);
  return (path) => starts.length === 0 || starts.some((start) => path.startsWith(start));
}

/** Whether `wide` keeps all that `narrow` does. */
export const covers = (wide: readonly string[], narrow: readonly string[]): boolean =>
  (narrow.length > 0 ? narrow.map(startOf) : ['']).every(pathFilter(wide));
