import { FRAME_TOO_LARGE, isTooLarge } from '../../src/net/socket/frames.js';
import { Inbox } from '../../src/net/socket/inbox.js';

/** Two connected sockets in memory. Delivery is asynchronous, and uses no timer. */
export function socketPair() {
  const [left, right] = [0, 1].map(() => ({ inbox: new Inbox(), isPaused: false, senders: [] }));
  return [end(left, right), end(right, left)];
}

function end(mine, theirs) {
  const free = ({ senders }) => senders.splice(0).forEach((sent) => sent());
  const close = (cause) => {
    mine.inbox.abandon(cause);
    theirs.inbox.end(cause);
    [mine, theirs].forEach(free);
  };
  return {
    async send(frame) {
      if (isTooLarge(frame)) close(FRAME_TOO_LARGE);
      // A copy, as a real socket would make.
      theirs.inbox.add(typeof frame === 'string' ? frame : new Uint8Array(frame));
      // A paused reader holds the sender back. One that is not listening yet does not.
      if (theirs.isPaused && !theirs.inbox.closed) await new Promise((sent) => theirs.senders.push(sent));
    },
    listen: (handlers) => mine.inbox.listen(handlers),
    setPaused(isPaused) {
      mine.inbox.setPaused((mine.isPaused = isPaused));
      if (!isPaused) free(mine);
    },
    close,
  };
}
