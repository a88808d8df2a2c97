// Knows which values the apps have written, and which of them somebody has seen and then given up. It uses nothing of
// the engine. A version is what an app reads: `{ recordId, path, data, tags }`. Each value in it was written only once.

export const valuesIn = ({ data, tags }) =>
  [...Object.values(data), ...Object.values(tags ?? {})].filter((value) => /^v\d+$/.test(value));

export class Oracle {
  /** What wrote each acknowledged value that nobody has given up. */
  #owed = new Map();
  #count = 0;
  /** For each record that was unpublished, the nodes that have shown it so. */
  #unpublished = new Map();

  newValue() {
    return `v${++this.#count}`;
  }

  /** A call has resolved. It wrote some values, and it replaces or deletes some that its device showed. */
  acknowledged(what, { wrote = [], gaveUp = [] }) {
    for (const value of gaveUp) this.#owed.delete(value);
    for (const value of wrote) this.#owed.set(value, what);
  }

  unpublished(recordId) {
    if (!this.#unpublished.has(recordId)) this.#unpublished.set(recordId, new Set());
  }

  /** Returns whether a node shows as public what it has shown as unpublished. No step publishes a record again. */
  isPublicAgain(node, { recordId, published }) {
    const nodes = this.#unpublished.get(recordId);
    if (!published) nodes?.add(node);
    return published && !!nodes?.has(node);
  }

  /** What is wrong in the end, given the versions that show and those that any device lists as conflicts. */
  faultIn(shown, listed) {
    const readable = new Set([...shown, ...listed].flatMap(valuesIn));
    for (const [value, what] of this.#owed) {
      if (!readable.has(value)) return `${value} is lost, and nobody who had seen it gave it up. It is from: ${what}`;
    }
    const exposed = shown.find(({ recordId, published }) => published && this.#unpublished.has(recordId));
    if (exposed) return `${exposed.name} is public again.`;
    // On a board, each device patches only a field of its own.
    const unmerged = listed.find(({ path }) => path === 'board');
    return unmerged && `Patches to different fields of ${unmerged.name} have not merged.`;
  }
}
