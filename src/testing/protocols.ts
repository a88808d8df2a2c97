/** Two protocols that between them use every kind of rule. */
import type { ProtocolDefinition } from '../message/json.js';

export const CLUB = 'https://example.com/club';
/** Attaches to the club's rooms, and takes its roles. */
export const DIARY = 'https://example.com/diary';
/** A protocol that nobody installs. A grant for it can end with no harm to a link that names it. */
export const UNUSED = 'https://example.com/unused';
export const MEMBER = 'room/member';
export const CLUB_VERSIONS = 3;

const ALL_VERBS = ['create', 'update', 'delete', 'prune', 'co-update', 'co-delete', 'co-prune'];
const openTo = (role: string, can = ALL_VERBS): object => ({ $actions: [{ role, can }] });

/** Version 1 takes rights away, and versions 1 and 2 change the limits. */
export function club(version: number): ProtocolDefinition {
  const members = openTo(MEMBER);
  const room = {
    member: { $role: true, ...members, ...(version === 2 && { $recordLimit: { max: 2, strategy: 'purgeOldest' } }) },
    post: {
      ...(version === 1 ? openTo(MEMBER, ['create']) : members),
      reply: {
        $actions: [
          { who: 'author', of: 'room/post', can: ALL_VERBS },
          { role: MEMBER, can: ALL_VERBS },
        ],
      },
    },
    draft: { $squash: true, ...members, remark: members },
    topic: { $recordLimit: { max: version === 1 ? 2 : 1, strategy: 'reject' }, ...members },
    status: { $recordLimit: { max: version === 1 ? 1 : 2, strategy: 'purgeOldest' }, ...members },
  };
  const types = Object.fromEntries(['room', 'reply', 'remark', ...Object.keys(room)].map((name) => [name, {}]));
  return { protocol: CLUB, published: true, types, structure: { room } };
}

export const diary = {
  protocol: DIARY,
  published: true,
  uses: { club: CLUB },
  types: { entry: {} },
  structure: { room: { $ref: 'club:room', entry: openTo(`club:${MEMBER}`) } },
} as ProtocolDefinition;

export const DIARY_PATH = 'room/entry';

/** Sets of paths. A run writes mostly to one set, so that its messages conflict. */
export const THEMES = [
  [MEMBER, MEMBER, 'room/post'],
  ['room/post/reply', 'room/post/reply', 'room/post', MEMBER],
  ['room/draft', 'room/draft/remark'],
  ['room/topic', 'room/status', 'room/status', MEMBER],
  [DIARY_PATH, MEMBER, 'room'],
  ['room', MEMBER, 'room/post', 'room/post/reply', 'room/draft', 'room/topic', 'room/status', DIARY_PATH],
];
