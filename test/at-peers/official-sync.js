import { IdResolver, MemoryCache } from '@atproto/identity';
import { Firehose, MemoryRunner } from '@atproto/sync';

/** The official client, which checks each commit's signature and proofs. It asks nobody about handles. */
export function readFirehose(url, plcUrl, startCursor, onEvent) {
  const [events, errors] = [[], []];
  const firehose = new Firehose({
    service: url.replace(/^http/, 'ws'),
    idResolver: new IdResolver({ plcUrl, didCache: new MemoryCache() }),
    runner: new MemoryRunner({ startCursor }),
    unauthenticatedHandles: true,
    handleEvent: onEvent ?? ((event) => void events.push(event)),
    onError: (error) => void errors.push(error),
  });
  firehose.start();
  return { events, errors, stop: () => firehose.destroy() };
}
