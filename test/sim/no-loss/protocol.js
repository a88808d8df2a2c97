// The protocol of a no-loss run, with a path for each way in which a write can lose.
export const protocol = 'https://example.com/household';

export const [MEMBER, POST] = ['club/member', 'club/post'];
const MEMBERS_CAN = ['create', 'update', 'co-update', 'read', 'query', 'subscribe'];

/** Each number gives another definition. The odd ones have no `todo`. */
export function definitionAt(number) {
  const structure = {
    note: {},
    board: {},
    dir: { file: {}, log: { $squash: true }, sub: { file: {} } },
    log: { $squash: true, remark: {} },
    profile: { $recordLimit: { max: 1, strategy: 'reject' }, photo: {} },
    recent: { $recordLimit: { max: 2, strategy: 'purgeOldest' } },
    club: { member: { $role: true }, post: { $delivery: 'direct', $actions: [{ role: MEMBER, can: MEMBERS_CAN }] } },
    ...(number % 2 === 0 && { todo: {} }),
    [`extra${number}`]: {},
  };
  const names = [...Object.keys(structure), 'file', 'sub', 'remark', 'photo', 'member', 'post'];
  return { protocol, published: true, types: Object.fromEntries(names.map((name) => [name, {}])), structure };
}

/** A run keeps to the paths of one theme, so that its devices get in each other's way. Some actions need a theme. */
export const THEMES = [
  { paths: ['note'], actions: { unpublish: 5 } },
  { paths: ['note', 'board'], actions: { patchOwnField: 20 } },
  { paths: ['dir', 'dir/file'], actions: { prune: 3 } },
  { paths: ['dir', 'dir/sub', 'dir/sub/file', 'dir/log'], actions: { prune: 4, squash: 3 } },
  { paths: ['log', 'log/remark'], actions: { squash: 5, prune: 1 } },
  { paths: ['profile', 'profile/photo'], actions: { prune: 3 } },
  { paths: ['recent'], actions: {} },
  { paths: ['todo'], actions: { upgrade: 4, startOldApp: 2 } },
  { paths: [POST], actions: { guestActs: 12, removeGuest: 2 }, hasGuest: true },
];
