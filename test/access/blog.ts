/** A blog of Ann's at one provider, and readers at another. */
import { onTestFinished } from 'vitest';
import { openReplica } from '../../src/index.js';
import { buildRequest } from '../../src/message/build.js';
import { timestampOf } from '../../src/message/timestamp.js';
import { directory, openTown } from '../delivery/town.js';
import * as cast from '../support/cast.js';
import { post } from '../support/provider.js';

export const BLOG = 'https://example.com/blog';
export const [MEMBER, POST, CHAT, NOTE] = ['blog/member', 'blog/post', 'blog/chat', 'blog/note'];
export const BY_BACKSTOP = { fastPaths: false, backstopMs: 20 };
export const LARGE = 'x'.repeat(40_000);

export const blogWith = (changes = {}) => ({
  protocol: BLOG,
  published: true,
  types: { blog: {}, member: {}, post: {}, chat: {}, note: {} },
  structure: {
    blog: {
      member: { $role: true },
      post: { $delivery: 'subscribe', $actions: [{ role: MEMBER, can: ['create'] }] },
      chat: { $delivery: 'direct', $actions: [{ role: MEMBER, can: ['create', 'read'] }] },
      note: { $delivery: 'direct' },
      ...changes,
    },
  },
});

export async function openBlog({ delivery = {}, changes = {}, text = 'secret blog', published = undefined } = {}) {
  const town = await openTown(2, delivery);
  const [a, b] = town.providers;
  const [ann, ben, bea] = [await town.resident('ann', a), await town.resident('ben', b), await town.resident('bea', b)];
  const configure = (changed) => ann.submit(cast.configure(ann, town.now(), blogWith(changed)));
  await configure(changes);
  const root = await ann.submit(cast.write(ann, town.now(), 'blog', { protocol: BLOG, text, published }));
  const put = (path, text, options = {}, who = ann) =>
    ann.submit(cast.write(who, town.now(), path, { protocol: BLOG, parent: root, text, ...options }));

  /** A device of this person's, with nothing on it. */
  async function deviceOf({ identity }) {
    const device = await openReplica({ identity, resolver: directory.resolver, allowPrivate: true });
    onTestFinished(() => device.close());
    return device;
  }

  return {
    ...town,
    ...{ a, b, ann, ben, bea, root, put, configure, deviceOf },
    context: { owner: ann.did, protocol: BLOG, contextId: root.message.recordId },
    join: (who) => who.accept(ann, root, [BLOG]),
    follow: async (who) => (await who.accept(ann, root, [BLOG]), who.follow(ann, root, BLOG)),
    admit: (who, text = who.name) => put(MEMBER, text, { recipient: who.did }),
    edit: (record, options) => ann.submit(cast.update(ann, town.now(), record, options)),
    remove: (record) => ann.submit(cast.remove(ann, town.now(), record)),
  };
}

/** What a tenant holds of a message: nothing, the message as withheld, with its data, or bare. */
export async function heldAs({ tenant }, { cid }) {
  const [held] = await tenant.rows.messagesByCid([cid]);
  return held && (held.hasData ? 'data' : held.isWithheld ? 'withheld' : 'bare');
}

/** How many posts a provider gives to anyone who asks for this tenant's. */
export async function publishedAt(provider, { did }) {
  const signing = { timestamp: timestampOf(Date.now()) };
  const query = await buildRequest('RecordsQuery', { filter: { protocol: BLOG, protocolPath: POST } }, signing);
  return (await post(provider.url, query, undefined, did)).reply.entries.length;
}
