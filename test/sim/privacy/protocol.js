// A club that delivers in all three ways, with private records above and beside those that travel.

export const protocol = 'https://example.com/private-club';

export const [MEMBER, SEAT, FRIEND] = ['club/member', 'club/channel/seat', 'friend'];
export const [NEWS, DM, ARTICLE] = ['club/news', 'club/dm', 'club/folder/article'];
export const [MESSAGE, DIARY] = ['club/channel/message', 'diary'];

const reads = ['read', 'query', 'subscribe'];
const types = Object.fromEntries(
  'friend diary club member news dm folder article channel seat message'.split(' ').map((name) => [name, {}]),
);

export const definition = {
  protocol,
  published: true,
  types,
  structure: {
    friend: { $role: true },
    diary: { $actions: [{ role: FRIEND, can: reads }] },
    club: {
      $actions: [{ role: MEMBER, can: reads }],
      member: { $role: true },
      news: { $delivery: 'subscribe', $actions: [{ role: MEMBER, can: reads }] },
      dm: {
        $delivery: 'direct',
        $actions: [
          { role: MEMBER, can: ['create'] },
          { who: 'author', of: DM, can: ['read'] },
          { who: 'recipient', of: DM, can: ['read'] },
        ],
      },
      folder: { article: { $delivery: 'direct', $actions: [{ role: MEMBER, can: ['create', 'update', ...reads] }] } },
      channel: {
        seat: { $role: true },
        message: { $delivery: 'relay', $actions: [{ role: SEAT, can: ['create', 'update', 'co-delete', ...reads] }] },
      },
    },
  },
};

/** The stranger's own version, under which anyone can be talked into giving her a role. */
export const lookalike = {
  protocol,
  published: true,
  types,
  structure: { friend: { $role: true, $actions: [{ who: 'anyone', can: ['create'] }] } },
};
