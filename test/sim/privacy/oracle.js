// Says who may read what, and since when. It imports nothing: it knows only what the story tells it, and the bytes that
// nodes send and store.

/** Data is one marker over and over. It has 13 bytes, so one of any three in a row starts a group of base64. */
const markerOf = (id) => `SECRET${String(id).padStart(6, '0')} `;
const MARKERS = /SECRET(\d{6})|U0VDUkVU([\w-]{8})/g;

const textOf = (bytes) => (typeof bytes === 'string' ? bytes : Buffer.from(bytes).toString('latin1'));

/** How long a grantor's revocation may take to bind a provider other than the grantor's. */
const REVOCATION_MS = 5_000;
/** The same, where the grantor's provider may be out of reach. */
const REVOCATION_GRACE_MS = 5 * 60_000 + REVOCATION_MS;

export class Oracle {
  /** Set by the story once requests may get lost. */
  hasOutages = false;
  #secrets = [];
  #rights = [];
  /** By node: the people whose data it may hold. */
  #served = new Map();
  /** By person, where it is not the start: when they first took part. */
  #bornAt = new Map();

  /** `owner` is the person whose tenant holds the records. `now` is the true time. */
  constructor({ owner, now }) {
    Object.assign(this, { owner, now });
  }

  serves(node, people) {
    this.#served.set(node, people);
  }

  /** From now on there is a new person, to whom nothing that has been unpublished was ever open. */
  welcome(person) {
    this.#bornAt.set(person, this.now());
  }

  /**
   * The data of one write. It is for the owner, its `parties`, the holders of its `roles`, and anyone if it is
   * `published`. A guest's write `restsOn` the rights that it invokes.
   */
  secret({ label, roles = [], parties = [], published = false, restsOn = [], bytes }) {
    const marker = markerOf(this.#secrets.length);
    const data = marker.repeat(Math.ceil(bytes / marker.length));
    const secret = { label: `${marker}(${label})`, roles, parties, published, restsOn, data, storedAt: new Map() };
    this.#secrets.push(secret);
    return secret;
  }

  /** The owner has replaced or unpublished it. */
  unpublish(secret) {
    secret.unpublishedAt ??= this.now();
  }

  /** A right is a `role`, or a grant to act in the name of its `grantor`. */
  give(holder, { role, grantor }) {
    const right = { holder, role, grantor, heardAt: new Map() };
    this.#rights.push(right);
    return right;
  }

  /** A node has heard of the end once it stores a row that has all of these `words`. */
  end(right, words) {
    Object.assign(right, { endedAt: this.now(), words });
  }

  secretsIn(bytes) {
    const ids = new Set();
    for (const [, raw, encoded] of textOf(bytes).matchAll(MARKERS)) ids.add(raw ?? atob(encoded));
    return [...ids].map((id) => this.#secrets[Number(id)]);
  }

  /** `isOf` says whether the row is in a person's tenant. A copy of a removal in a member's tenant binds nobody. */
  stored(node, row, isOf) {
    const text = textOf(row);
    for (const { storedAt } of this.secretsIn(text)) if (!storedAt.has(node)) storedAt.set(node, this.now());
    for (const { words, heardAt, grantor = this.owner } of this.#rights) {
      if (heardAt.has(node) || !words?.every((word) => text.includes(word))) continue;
      if (isOf(grantor)) heardAt.set(node, this.now());
    }
  }

  /** Returns those of the secrets that must not go to this node. */
  sentTo(node, secrets) {
    if (this.owner.homes.includes(node)) for (const secret of secrets) secret.arrivedAt ??= this.now();
    return secrets.filter((secret) => !this.#served.get(node).some((person) => this.isEntitled(person, secret)));
  }

  /** Whether the person may read it now, or ever might. */
  isEntitled(person, secret) {
    if (person === this.owner || secret.parties.includes(person)) return true;
    if (secret.published && !(secret.unpublishedAt < this.#bornAt.get(person))) return true;
    return this.#rights.some(
      (right) =>
        right.holder === person &&
        (right.grantor ? this.isEntitled(right.grantor, secret) : secret.roles.includes(right.role)) &&
        this.#cameInTime(secret, right),
    );
  }

  /** Whether the person is the owner or still holds a role that reads it, and so is kept up to date about it. */
  isReader(person, secret) {
    const standing = this.#rights.filter(({ holder, endedAt }) => holder === person && endedAt === undefined);
    return person === this.owner || standing.some(({ role }) => secret.roles.includes(role));
  }

  /** Whether it first reached the owner's tenant after the end of a right that it rests on. */
  isLate({ restsOn, arrivedAt }) {
    return restsOn.some((right) => arrivedAt > (this.#isForeign(right) ? this.#bindsAt(right) : right.endedAt));
  }

  /** For reads, an end binds each of the owner's providers once it has heard. */
  #cameInTime({ storedAt }, right) {
    if (right.endedAt === undefined) return true;
    return this.owner.homes.some((node) => storedAt.get(node) < this.#bindsAt(right, node));
  }

  #bindsAt(right, node) {
    if (!this.#isForeign(right)) return right.heardAt.get(node) ?? Infinity;
    const { home } = right.grantor;
    const delayMs = home === node ? 0 : this.hasOutages ? REVOCATION_GRACE_MS : REVOCATION_MS;
    return (right.heardAt.get(home) ?? Infinity) + delayMs;
  }

  /** A grant that was given in another tenant than the owner's. */
  #isForeign({ grantor }) {
    return grantor !== undefined && grantor !== this.owner;
  }
}
