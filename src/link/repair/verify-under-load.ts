/** Under writes that never pause, two digests are never equal. What both sides had can still be shown to be across. */
import { rootOf } from '../../replica/digests/digests.js';
import { MAX_LISTED_WANTED } from '../../wire/protocol/protocol.js';
import type { Roots } from '../../wire/client/replies.js';
import { missingData, type Outcome, type Streams, unclosedBy } from './compare.js';
import type { Context } from '../context.js';
import { exchangeData } from './data.js';
import { Round } from './round.js';

/**
 * The outcome has our root if all that either side served when this began is now on both, closed and with its data,
 * or has been superseded. A message that one side keeps and the other lacks shows in the difference however the trees
 * move meanwhile. A successor may not, so the streams bring that.
 */
export async function overtake(context: Context, streams: Streams): Promise<Outcome> {
  const { view, remote } = context;
  const flush = async (): Promise<Roots> => {
    await streams.push.drained();
    const roots = await remote.roots();
    await streams.pull.reach(roots.head);
    return roots;
  };

  // A difference may be open for a message that is still under way. One that two rounds leave open is there to stay.
  for (let earlier: string[] | undefined; ;) {
    const [{ pushOnly }, trees] = await Promise.all([remote.roots({ exact: true }), view.digests({ exact: true })]);
    const round = new Round(context, pushOnly);
    for (const name of ['control', 'root'] as const) await round.reconcile(name, trees[name]);
    const theirs = await flush();
    const failures = [...(await round.closureFailures()), ...(await view.digests()).failures, ...theirs.failures];
    const unclosed = unclosedBy([...failures, ...streams.pull.failures]);
    const open = await round.stillOpen();
    if (open.length === 0 && !unclosed && !round.hasUnlisted) break;
    if (earlier === undefined) earlier = open;
    else if (unclosed) return unclosed;
    else if (!open.some((cid) => earlier?.includes(cid))) return { verdict: 'busy' };
    else return { verdict: 'stuck', error: await round.cause(), isClosed: false };
  }

  const before = await flush();
  const { wanted } = await exchangeData(context, before);
  const after = await remote.roots();
  const lacking = missingData(
    context,
    wanted,
    before.wanted.filter((cid) => after.wanted.includes(cid)),
  );
  if (lacking) return lacking;
  if (Math.max(before.wanted.length, after.wanted.length) >= MAX_LISTED_WANTED) return { verdict: 'busy' };
  return { verdict: 'busy', root: await rootOf({ tree: (await view.digests()).root }) };
}
